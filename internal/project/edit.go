package project

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/source/reference"
	"github.com/atomcache/atomcache/internal/text/spelling"
	"github.com/atomcache/atomcache/verify"
)

// edit is a lock file's pins on their way from old to next. A Pinned in next is replaced, never changed.
type edit struct {
	*Command
	old, next verify.LockFile
	before    versions           // of old
	read      map[atom.ID]answer // the atoms that are pinned anew
	stopped   bool               // The file is to stay as it is.
}

func (c *Command) edit(file *File) *edit {
	return &edit{Command: c, old: file.Pins, next: maps.Clone(file.Pins), before: versionsOf(file.Pins), read: map[atom.ID]answer{}}
}

// ask is Command.ask, but goes below a pinned version, or finds none, only if that is gone. An index may be behind.
func (e *edit) ask(ctx context.Context, n name) answer {
	found := e.Command.ask(ctx, n)
	if found.id == (atom.ID{}) && (!isGone(found.err) || errors.Is(found.err, policy.ErrNoIndex)) {
		return found // There is no index to go by.
	}
	for _, id := range n.among(append(slices.Clone(e.before[n.slug()]), found.id)) {
		switch pinned := e.Command.ask(ctx, name(id)); {
		case id == found.id:
			return found
		case isGone(pinned.err):
		case found.err != nil && mayBeGone(pinned.err):
			return found // Some hosts say 403 for what they lack, so the index tells more.
		default:
			return pinned
		}
	}
	return found
}

// Add pins atoms, which are named by ID, alias, URI, class or catalog, and with refs all that they refer to.
// Offline, it pins what is cached or kept.
func (c *Command) Add(ctx context.Context, file *File, typed []string, refs bool) ops.Report {
	c.refresh = !c.cache.Offline
	e := c.edit(file)
	wanted := c.expand(ctx, typed)
	for _, n := range wanted {
		for _, id := range e.before[n.slug()] { // Adding a slug again replaces what was asked for.
			e.note(id, makeIndirect)
		}
	}
	var added []atom.ID
	for i, found := range each(c, wanted, func(n name) answer { return e.ask(ctx, n) }) {
		if found.err != nil {
			c.fail(wanted[i].String(), found.err)
			continue
		}
		e.pinDirect(ctx, wanted[i], found)
		added = append(added, found.id)
	}
	if e.stopped = len(c.report.Errors) > 0; refs && !e.stopped {
		e.follow(ctx, added, versionsOf(withoutUnneeded(e.next)), func(atom.ID) bool { return true })
	}
	for id := range e.read { // An update leaves an unchanged pin without its source, so as to change no line.
		e.note(id, func(notes *verify.Notes) { notes.Origin = cmp.Or(notes.Origin, c.pinner.settings.Origins[id.Catalog]) })
	}
	e.stopped = len(c.report.Errors) > 0
	c.report.WarnOfOmissions(c.cache, typed)
	return e.save(ctx, file, UpdateOptions{})
}

// expand reads what a user has typed. A class or a catalog stands for the latest version of each of its atoms.
func (c *Command) expand(ctx context.Context, typed []string) (names []name) {
	for _, text := range typed {
		if ref, ok := reference.Parse(text); ok {
			id, _ := ref.Target(c.lookup(ctx))
			names = append(names, name(id))
			continue
		} else if !ops.IsGroup(text) {
			c.fail("", notAName(text))
			continue
		}
		catalog, _, _ := strings.Cut(text, "/")
		x, before := c.index(ctx, catalog), len(names)
		for n := range x.live {
			if n.Version = "latest"; strings.HasPrefix(n.String(), text+"/") {
				names = append(names, n)
			}
		}
		if text == catalog && !c.hasSource(catalog) {
			c.fail(text, atom.Errorf(atom.NotFound, "there is no such catalog; for an atom's ID, run `atoms search %s`", text))
		} else if x.err != nil {
			c.fail(text, x.err)
		} else if len(names) == before {
			c.fail(text, atom.Errorf(atom.NotFound, "the catalog publishes no atom there; see `atoms cache list --remote %s`", catalog))
		}
	}
	return names
}

func notAName(text string) error {
	_, err := atom.ParseID(text)
	return err
}

func (e *edit) note(id atom.ID, change func(*verify.Notes)) {
	pin := *e.next[id]
	change(&pin.Notes)
	e.next[id] = &pin
}

func makeIndirect(notes *verify.Notes) { notes.Wanted, notes.Indirect = "", true }

// pin takes an atom that a source gave, as an indirect pin unless it is a direct one already.
func (e *edit) pin(ctx context.Context, found answer) {
	direct := e.next[found.id] != nil && !e.next[found.id].Notes.Indirect
	if _, done := e.read[found.id]; done {
		return
	}
	e.next[found.id], e.read[found.id] = e.pinner.pin(ctx, found.id, e.next[found.id], found.pin), found
	e.next[found.id].Notes.Indirect = !direct
	for _, warning := range found.warnings {
		e.warn(found.id.String() + ": " + warning)
	}
	// A cache that has seen the published atom refuses this, but a fresh one cannot tell.
	if old := e.old[found.id]; old != nil && old.Files != nil && found.permanent && !slices.Equal(assets(old), assets(found.pin)) {
		e.warn(fmt.Sprintf("%s: it is published with other files than were pinned; unless the pin was of a draft, ask its publisher why", found.id))
	}
}

func assets(pin *verify.Pinned) []atom.File {
	return slices.DeleteFunc(slices.Clone(pin.Files), func(file atom.File) bool { return file.Name == atom.ManifestName })
}

func (e *edit) pinDirect(ctx context.Context, wanted name, found answer) {
	e.pin(ctx, found)
	var request verify.Notes
	if _, isAlias := wanted.alias(); isAlias {
		request.Wanted = wanted.Version
	}
	if strictness(request) > strictness(e.next[found.id].Notes) {
		e.note(found.id, func(notes *verify.Notes) { notes.Wanted, notes.Indirect = request.Wanted, false })
	}
}

// strictness orders the requests that lead to one pin. The pin notes the strictest, so that no update breaks any.
func strictness(notes verify.Notes) int {
	switch {
	case notes.Indirect:
		return 0
	case notes.Wanted == "latest":
		return 1
	case notes.Wanted == "": // the exact version
		return math.MaxInt
	}
	return 2 + strings.Count(notes.Wanted, ".")
}

// follow pins what some pins refer to, and so on. A reference that a settled pin meets is left with that one.
// An atom that is not pinned anew is read only if reread says so, and otherwise its noted references count.
// It returns the pins that it has reached.
func (e *edit) follow(ctx context.Context, wave []atom.ID, settled versions, reread func(atom.ID) bool) map[atom.ID]bool {
	visited := map[atom.ID]bool{}
	for asked := 0; len(wave) > 0 && ctx.Err() == nil; {
		wave = slices.DeleteFunc(wave, func(id atom.ID) bool {
			seen := visited[id]
			visited[id] = true
			return seen
		})
		targets := eachPin(e.Command, wave, e.next, func(id atom.ID) []name { return e.refersTo(ctx, id, reread(id)) })
		open := map[name]bool{}
		for _, n := range slices.Concat(slices.Collect(maps.Values(targets))...) {
			if _, ok := settled.find(n); !ok {
				open[n] = true
			}
		}
		if asked += len(open); asked > maxAtoms {
			e.fail("", errTooMany)
			e.stopped = true
			break
		}
		each(e.Command, slices.Collect(maps.Keys(open)), func(n name) answer { return e.ask(ctx, n) }) // The answers are remembered.
		var next []atom.ID
		for _, from := range wave {
			var refs []string
			for _, n := range targets[from] {
				target, ok := settled.find(n)
				if !ok {
					target, ok = e.pinTarget(ctx, from, n)
				}
				if ok {
					refs, next = append(refs, n.String()), append(next, target)
				}
			}
			e.note(from, func(notes *verify.Notes) { notes.Refs = refs })
		}
		wave = next
	}
	return visited
}

func (e *edit) refersTo(ctx context.Context, id atom.ID, reread bool) []name {
	found, isRead := e.read[id]
	if !isRead && reread && e.next[id].Files != nil {
		found = e.Command.read(ctx, id, e.request(e.next[id], false))
		isRead = found.err == nil
	}
	if !isRead {
		return notedRefs(e.next[id])
	} else if old := e.old[id]; old != nil && slices.Equal(old.Files, e.next[id].Files) {
		// Some strings count only while the catalog has their target. Its loss must not drop the pin that they need.
		return sorted(append(e.targets(ctx, found), notedRefs(old)...))
	}
	return e.targets(ctx, found)
}

// pinTarget returns the pin that a reference leads to, if any. That is the old one if the sources give none.
func (e *edit) pinTarget(ctx context.Context, from atom.ID, n name) (atom.ID, bool) {
	found := e.ask(ctx, n)
	if found.err == nil {
		e.pin(ctx, found)
		return found.id, true
	}
	old, wasPinned := e.before.find(n)
	if wasPinned {
		e.keep(ctx, old, found)
	} else if isGone(found.err) {
		e.warn(fmt.Sprintf("%s: its reference to %s leads nowhere: %v", from, n, found.err))
	} else {
		e.fail(n.String(), atom.Errorf(atom.KindOf(found.err), "%s refers to it: %w", from, found.err))
		e.stopped = e.stopped || couldNotAsk(found.err)
	}
	return old, wasPinned
}

// keep leaves a pin that could not be updated as it was.
func (e *edit) keep(ctx context.Context, id atom.ID, found answer) {
	switch cause := found.err; {
	case !e.hasSource(id.Catalog):
		e.fail(id.String(), noSource(id.Catalog))
		e.stopped = true
	case isGone(cause) && e.old[id].Files != nil:
		// If its file has a later version now, only a pinned read learns of a retirement.
		withoutCommit := &verify.Pinned{Files: e.old[id].Files}
		if err := e.Command.read(ctx, id, e.request(withoutCommit, e.refresh)).err; atom.KindOf(err) == atom.Withdrawn {
			cause = err
		}
		e.warn(fmt.Sprintf("%s: left as it is: %v", id, cause))
	default:
		e.fail(cmp.Or(found.id, id).String(), cause) // An alias may have led to another version.
		e.stopped = e.stopped || couldNotAsk(cause) || e.old[id].Files == nil
	}
}

func noSource(catalog string) error {
	return atom.Errorf(atom.Config, "the catalog %q has no source; add a [[source]] for it to the config", catalog)
}

// UpdateOptions are the flags of Update.
type UpdateOptions struct{ DryRun, Diff bool }

// Update moves the named pins, or all, to the newest content within what was asked for.
func (c *Command) Update(ctx context.Context, file *File, typed []string, options UpdateOptions) ops.Report {
	c.comparing = true
	e, chosen := c.edit(file), maps.Clone(file.Pins)
	if len(typed) > 0 {
		ids, err := named(file.Pins, typed...)
		if err != nil {
			c.fail("", err)
			return c.finish(ctx)
		}
		maps.DeleteFunc(chosen, func(id atom.ID, _ *verify.Pinned) bool { return !slices.Contains(ids, id) && !file.unsettled[id] })
	}
	c.retain(ctx, chosen)
	direct := slices.DeleteFunc(chosen.IDs(), func(id atom.ID) bool { return chosen[id].Notes.Indirect })
	answers := each(c, direct, func(id atom.ID) answer { return e.ask(ctx, wantedFor(id, chosen[id])) })
	for i, id := range direct {
		if answers[i].err != nil {
			e.keep(ctx, id, answers[i])
		} else {
			e.note(id, makeIndirect)
		}
	}
	for i, id := range direct {
		if answers[i].err == nil {
			e.pinDirect(ctx, wantedFor(id, chosen[id]), answers[i])
		}
	}
	settled := maps.Clone(e.next)
	maps.DeleteFunc(settled, func(id atom.ID, pin *verify.Pinned) bool { return pin.Notes.Indirect && chosen[id] != nil })
	roots := slices.DeleteFunc(settled.IDs(), func(id atom.ID) bool { return settled[id].Notes.Indirect })
	reached := e.follow(ctx, roots, versionsOf(settled), func(id atom.ID) bool { return chosen[id] != nil })

	// A version that has been withdrawn could otherwise stay, as the best match of a reference that has moved down.
	maps.DeleteFunc(e.next, func(id atom.ID, pin *verify.Pinned) bool { return pin.Notes.Indirect && !reached[id] })
	e.next = withoutUnneeded(e.next)
	for _, id := range e.next.IDs() {
		if _, isNew := e.read[id]; e.stopped || (!isNew && chosen[id] == nil) {
			continue
		} else if newer, ok := c.newer(ctx, id, e.next); ok && len(wantedFor(id, e.next[id]).among([]atom.ID{newer})) == 0 {
			c.warn(beyond(id, e.next[id].Notes, newer))
		}
	}
	return e.save(ctx, file, options)
}

func beyond(id atom.ID, notes verify.Notes, newer atom.ID) string {
	if notes.Indirect {
		return fmt.Sprintf("%s: version %s is beyond what the atoms that need it refer to", id, newer.Version)
	}
	request := newer
	if notes.Wanted != "" { // The new request is as loose as the old one.
		request.Version = strings.Join(strings.Split(newer.Version, ".")[:strings.Count(notes.Wanted, ".")+1], ".")
	}
	return fmt.Sprintf("%s: version %s is beyond what was asked for; to take it, run `atoms add %s`", id, newer.Version, request)
}

func wantedFor(id atom.ID, pin *verify.Pinned) name {
	if pin.Notes.Wanted != "" {
		id.Version = pin.Notes.Wanted
	}
	return name(id)
}

func (e *edit) save(ctx context.Context, file *File, options UpdateOptions) ops.Report {
	if e.stopped || ctx.Err() != nil {
		if len(file.text) > 0 {
			e.warn(file.Path + " is left as it was")
		}
		return e.finish(ctx)
	}
	next := withoutUnneeded(e.next)
	changes := Changes(e.old, next)
	if options.Diff {
		e.addDiffs(ctx, changes, e.old, next)
	}
	if !options.DryRun {
		anew := maps.Clone(next)
		maps.DeleteFunc(anew, func(id atom.ID, _ *verify.Pinned) bool { return e.read[id].pin == nil || e.read[id].permanent })
		e.retain(ctx, anew)
		e.cache.FlushRetained(anew)
	}
	report := e.finish(ctx)
	if ctx.Err() != nil {
		return report
	} else if !options.DryRun {
		if err := file.Save(next); err != nil {
			return ops.Failure(err)
		}
		report.Warnings = append(report.Warnings, file.conflictWarnings()...)
	}
	report.Changes = changes
	return report
}

// named returns the pins that a user has named: by ID, alias or URI, by a slug with or without its class, or by class or catalog.
func named(pins verify.LockFile, typed ...string) (ids []atom.ID, _ error) {
	for _, text := range typed {
		matches := slices.DeleteFunc(pins.IDs(), func(id atom.ID) bool {
			return !slices.ContainsFunc(reference.FromURI(text), func(form string) bool { return isNamedBy(id, form) })
		})
		if len(matches) == 0 {
			return nil, noPin(pins, text)
		}
		ids = append(ids, matches...)
	}
	return ids, nil
}

// toRemove is named, but prefers the direct pins, and does not guess among those of several classes.
func toRemove(pins verify.LockFile, text string) ([]atom.ID, error) {
	ids, err := named(pins, text)
	if err != nil {
		return nil, err
	}
	if direct := slices.DeleteFunc(slices.Clone(ids), func(id atom.ID) bool { return pins[id].Notes.Indirect }); len(direct) > 0 {
		ids = direct
	}
	if first, last := ids[0], ids[len(ids)-1]; name(first).slug() != name(last).slug() && !strings.HasPrefix(first.String(), text+"/") {
		return nil, atom.Errorf(atom.Usage, "%q may be %s or %s; name one with its catalog and class", text, first, last)
	}
	return ids, nil
}

func noPin(pins verify.LockFile, text string) error {
	var spellings []string // They have as many parts as the text.
	path, _, _ := strings.Cut(text, "@")
	for _, id := range pins.IDs() {
		spellings = append(spellings, strings.Join([]string{id.Catalog, id.Class, id.Slug}[max(2-strings.Count(path, "/"), 0):], "/"))
	}
	if meant := spelling.Nearest(path, spellings); meant != "" {
		return atom.Errorf(atom.NotPinned, "the lock file has no pin for %q; did you mean %s?", text, meant)
	}
	return atom.Errorf(atom.NotPinned, "the lock file has no pin for %q; name one by its ID or its slug", text)
}

func isNamedBy(id atom.ID, text string) bool {
	path, version, versioned := strings.Cut(text, "@")
	n := name(id)
	if n.Version = version; !strings.HasSuffix("/"+n.slug().String(), "/"+path+"@") {
		return strings.HasPrefix(id.String(), text+"/")
	}
	return !versioned || len(n.among([]atom.ID{id})) > 0
}

// Remove drops pins, and those that only they needed. It reads no atom.
func Remove(file *File, typed []string) (report ops.Report) {
	var ids []atom.ID
	for _, text := range typed {
		matches, err := toRemove(file.Pins, text)
		if err != nil {
			return ops.Failure(err)
		}
		ids = append(ids, matches...)
	}
	e := &edit{next: maps.Clone(file.Pins)}
	for _, id := range ids {
		e.note(id, makeIndirect)
	}
	next := withoutUnneeded(e.next)
	for _, id := range ids {
		if next[id] == nil {
			continue
		}
		user := slices.IndexFunc(next.IDs(), func(other atom.ID) bool {
			return slices.ContainsFunc(notedRefs(next[other]), func(n name) bool { return len(n.among([]atom.ID{id})) > 0 })
		})
		if file.Pins[id].Notes.Indirect {
			return ops.Failure(atom.Errorf(atom.Usage, "%s is pinned because %s refers to it; remove that", id, next.IDs()[user]))
		}
		report.Warnings = append(report.Warnings, fmt.Sprintf("%s: it stays pinned, since %s refers to it", id, next.IDs()[user]))
	}
	if err := file.Save(next); err != nil {
		return ops.Failure(err)
	}
	report.Changes = Changes(file.Pins, next)
	return report
}
