package project

import (
	"context"
	"fmt"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// Status is what may be the matter with a pin.
type Status string

// The statuses. The last three break a build, or will on a fresh machine.
const (
	Changed     Status = "changed"
	Newer       Status = "newer"
	Deprecated  Status = "deprecated"
	Retired     Status = "retired"
	Unavailable Status = "unavailable"
	UnpinnedRef Status = "unpinned_ref"
)

// Finding is one thing that Check has to say of a pin.
type Finding struct {
	Lock   string `json:"lock"`
	ID     string `json:"id"`
	Status Status `json:"status"`
	Detail string `json:"detail"`
}

// Check compares the pins of lock files with what their sources have now. If strict, any finding is a failure.
func (c *Command) Check(ctx context.Context, files []*File, strict bool) ([]Finding, ops.Report) {
	c.comparing = true
	findings := []Finding{}
	for _, file := range files {
		c.retain(ctx, file.Pins)
	}
	for _, file := range files {
		ids, pinned := file.Pins.IDs(), versionsOf(file.Pins)
		// The answers are remembered. Waiting for them in between would scatter the reads of one commit.
		each(c, ids, func(id atom.ID) bool { return c.hasSource(id.Catalog) && c.ask(ctx, name(id)).err == nil })
		byID := eachPin(c, ids, file.Pins, func(id atom.ID) (found []Finding) {
			err := c.checkPin(ctx, id, file.Pins, pinned, func(status Status, detail string) {
				found = append(found, Finding{file.Path, id.String(), status, detail})
			})
			if err != nil {
				c.fail(id.String(), err)
			}
			return found
		})
		for _, id := range ids {
			findings = append(findings, byID[id]...)
		}
	}
	failures := slices.DeleteFunc(slices.Clone(findings), func(f Finding) bool {
		return !strict && f.Status != Retired && f.Status != Unavailable && f.Status != UnpinnedRef
	})
	if len(failures) > 0 {
		c.fail("", atom.Errorf(atom.PinMismatch, "findings that fail the check: %d; mend them with `atoms update`, or where that leaves a pin as it is, with `add` or `remove`", len(failures)))
	}
	return findings, c.finish(ctx)
}

// checkPin returns an error only if it could not ask.
func (c *Command) checkPin(ctx context.Context, id atom.ID, pins verify.LockFile, pinned versions, tell func(Status, string)) error {
	if !c.hasSource(id.Catalog) {
		return noSource(id.Catalog)
	}
	now := c.ask(ctx, name(id))
	if couldNotAsk(now.err) {
		return now.err
	}
	if newer, ok := c.newer(ctx, id, pins); ok {
		defer tell(Newer, "there is version "+newer.Version)
	} else if err := c.index(ctx, id.Catalog).err; atom.KindOf(err) == atom.Unreachable {
		return err
	}
	content := now
	differs := atom.KindOf(now.err) != atom.Withdrawn && (now.err != nil || !slices.Equal(now.pin.Files, pins[id].Files))
	if differs {
		if content = c.read(ctx, id, c.request(pins[id], true)); couldNotAsk(content.err) {
			return content.err
		}
	}
	lifecycle := now
	if now.err != nil { // If its file has a later version now, only a pinned read learns what that says of this one.
		lifecycle = content
	}
	if atom.KindOf(lifecycle.err) == atom.Withdrawn {
		tell(Retired, atom.AsError(lifecycle.err).Message)
		return nil
	} else if lifecycle.info.Lifecycle.Superseded() {
		tell(Deprecated, supersession(lifecycle))
	}
	if differs {
		c.checkChanged(ctx, now, content, pins[id], tell)
	}
	if content.err != nil {
		return nil
	}
	for _, n := range c.targets(ctx, content) {
		if _, ok := pinned.find(n); ok {
			continue
		} else if err := c.ask(ctx, n).err; couldNotAsk(err) {
			return err
		} else if !isGone(err) { // Nothing could be pinned for one that leads nowhere.
			tell(UnpinnedRef, "it refers to "+n.String())
		}
	}
	return nil
}

// checkChanged is for a pin that is not what its name stands for now. content is the pinned atom, as a fresh machine would get it.
func (c *Command) checkChanged(ctx context.Context, now, content answer, pin *verify.Pinned, tell func(Status, string)) {
	difference := "its source no longer offers this version"
	if now.err == nil {
		difference = pin.Files.Difference(now.pin.Files)
	} else if !isGone(now.err) {
		difference = atom.AsError(now.err).Message
	}
	allowed := content.err == nil && now.err == nil && slices.Equal(content.pin.Files, now.pin.Files) // as a deprecation is
	lacksSignatures := func(a answer) bool { return atom.KindOf(a.err) == atom.BadSignature }
	if !allowed && (!lacksSignatures(now) || !lacksSignatures(content)) {
		tell(Changed, difference)
	}
	hasMirror := slices.ContainsFunc(c.cache.Sources[now.id.Catalog], func(s mirror.Source) bool { return !s.Canonical })
	if lacksSignatures(content) { // A source has the pinned files.
		tell(Unavailable, atom.AsError(content.err).Message)
	} else if content.err != nil {
		tell(Unavailable, "no source has the pinned files")
	} else if !allowed && !hasMirror && c.pinner.commitIsLost(ctx, now.id.Catalog, pin.Commit) { // They came from a kept snapshot.
		tell(Unavailable, fmt.Sprintf("the commit %.12s is gone", pin.Commit))
	}
}

func supersession(found answer) string {
	if found.info.SupersededBy == "" {
		return fmt.Sprintf("it is %s", found.info.Lifecycle)
	}
	return fmt.Sprintf("it is %s; superseded by %s", found.info.Lifecycle, found.info.SupersededBy)
}
