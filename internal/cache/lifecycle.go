package cache

import (
	"context"
	"math"
	"os"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/mirror"
)

// self is the caller of the cache's own work. Its user is none that exists, so it takes nobody's fetch slots.
var self = Caller{UID: math.MaxUint32, PID: uint32(os.Getpid())}

// checkLifecycleIfDue takes over the caller's hold on version, and returns the version to serve.
func (c *Cache) checkLifecycleIfDue(ctx context.Context, version *local.Version, req admitted) (*local.Version, error) {
	id, state, now := version.ID, version.State(nil), c.Now()
	if err := c.Rules.CheckSignatures(id, *state.Copy, state.Record.Canonical, now); err != nil {
		version.Release() // Another caller's check has ended since the lookup.
		return nil, err
	}
	if (req.refresh() && !state.Record.CheckedAt.IsZero()) || !c.Rules.CheckDue(state, req.terms, now) {
		return version, nil
	}
	answered := func(record policy.Record) bool { return !record.CheckedAt.Before(now) }
	refreshIfIncomplete := func() {
		if record, _ := c.local.Record(id); policy.Incomplete(record, req.terms) && answered(record) {
			c.refresh(id, req)
		}
	}
	if !policy.WaitsForCheck(state.Record, req.terms) {
		version.Note(func(known *policy.Copy) { known.CheckStartedAt = now })
		c.checkInBackground(id, req, refreshIfIncomplete)
		return version, nil
	}
	if err := c.checkLifecycle(ctx, version, req); err != nil {
		version.Release()
		return nil, err
	}
	if !req.Command { // If no source could be asked, this keeps each of the job's reads from coming here again.
		version.Note(func(known *policy.Copy) { known.CheckStartedAt = now })
	}
	c.background.Start(id, req.Caller.UID, refreshIfIncomplete)
	return version, nil
}

// checkInBackground runs checkLifecycle, and then calls ifServed unless that has refused the atom.
func (c *Cache) checkInBackground(id atom.ID, req admitted, ifServed func()) {
	req.terms.Background = true
	c.background.Start(id, req.Caller.UID, func() {
		found := c.local.HoldOrLoad(c.tasks.Context(), req.ref(id))
		defer found.Version.Release()
		if found.Version != nil && c.checkLifecycle(c.tasks.Context(), found.Version, req) == nil {
			ifServed()
		}
	})
}

// checkLifecycle asks the canonical sources for an atom's manifest alone, and records what it says.
// Its error is why the version can no longer be served, or that of ctx.
func (c *Cache) checkLifecycle(ctx context.Context, version *local.Version, req admitted) error {
	id := version.ID
	sources, scope := c.catalogs.sources(id.Catalog), mirror.Scope{CanonicalOnly: true, Offline: req.Offline}
	if sources.Resting(scope) {
		return nil
	}
	releaseSlot, err := c.slotFor(req)(ctx)
	if err != nil {
		return err
	}
	defer releaseSlot()
	var manifest *atom.Manifest
	failure := sources.Try(ctx, scope, func(source mirror.Source) (err error) {
		manifest, err = source.Manifest(c.awaited.prioritize(ctx, id, req), id)
		return err
	})
	if ctx.Err() != nil {
		return ctx.Err()
	} else if failure != nil {
		c.Logger.Debug("the lifecycle check gave no manifest", "id", id.String(), "cause", failure)
	}

	return c.local.WithLock(ctx, id, func() error {
		name, _ := c.local.Record(id)
		if record := version.Record(); record.Permanent {
			name = record // The disk may have refused it.
		}
		if decision := policy.AfterCheck(name, manifest, failure, c.Now()); decision.Action == policy.Retire {
			c.local.Retire(id, decision.Record)
			return decision.Err
		}
		state := version.State(req.Pin)
		c.local.ChangeRecord(version, func(record policy.Record) policy.Record {
			state.Record = policy.AfterCheck(record, manifest, failure, c.Now()).Record
			return state.Record
		})
		if failure == nil && policy.Rewritten(version.Record(), manifest) {
			c.warnings.log(id,
				"its canonical source now has another hash or calls it a draft; the cached copy is served until it is purged")
		}
		return c.Rules.Usable(state, req.terms, c.Now())
	})
}
