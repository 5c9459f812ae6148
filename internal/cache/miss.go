package cache

import (
	"context"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/schedule"
)

// call is one lookup that concurrent callers share.
type call = schedule.Call[outcome]

// outcome is how a lookup ended: with a version, which comes with a hold, or with an error.
type outcome struct {
	version *local.Version
	err     error
	asked   bool          // A source was asked.
	warning string        // It is for every caller.
	offer   *policy.Offer // It is set if the version has just been downloaded.

	overtaken bool // The download was dropped, so there is no version and no error; see policy.Overtaken.
}

// resolve looks for an atom on disk, and else fetches it. It answers under the atom's lock, so that
// nobody who comes after a purge or a refresh can join the call and get what was there before.
func (c *Cache) resolve(call *call, id atom.ID, req admitted) {
	started := time.Now()
	answer := func(result outcome) { c.answer(call, id, req, result, started) }

	// Most lookups change nothing, and so need neither a fetch slot nor the lock that other processes see.
	unlock, err := call.Wait(c.local.LockInProcess(req.ref(id)))
	if err != nil {
		answer(outcome{err: errClosed})
		return
	}
	found := c.local.Load(req.ref(id), req.rehash)
	defer found.Version.Release()
	if !c.needsWriting(id, req, found) {
		if result, decided := c.withoutSources(id, req, found); decided {
			answer(result)
			result.version.Release()
			unlock()
			return
		}
	}
	unlock()

	if unlock, err = c.lockForWriting(call, id, req); err != nil {
		answer(outcome{err: errClosed})
		return
	}
	defer unlock()
	req.terms.Postponement = c.complete(id, req.Request).terms.Postponement // It is set under this lock.
	result := c.fetch(id, req, found)
	if result.overtaken {
		req.again = true
		result = c.fetch(id, req, found)
	}
	defer result.version.Release()
	if req.Command {
		answer(c.commit(result, req))
		return
	}
	// A reader need not wait for the disk. If the commit fails, the atom is served on from memory.
	answer(result)
	c.commit(result, req)
}

// lockForWriting takes a fetch slot before the atom's locks, so that a user who has no slot left
// cannot keep the atom from the others.
func (c *Cache) lockForWriting(call *call, id atom.ID, req admitted) (unlock func(), err error) {
	releaseSlot, err := call.WaitForSlot(c.slotFor(req))
	if err != nil {
		return nil, err
	}
	unlockAtom, err := call.Wait(c.local.Lock(req.ref(id)))
	if err != nil {
		releaseSlot()
		return nil, err
	}
	return func() { unlockAtom(); releaseSlot() }, nil
}

// slotFor takes nothing for work in the background, which has had its slot since it began.
func (c *Cache) slotFor(req admitted) schedule.Acquirer {
	if req.terms.Background {
		return func(context.Context) (func(), error) { return func() {}, nil }
	}
	return c.slots.For(req.Caller.UID)
}

// needsWriting reports whether the store has to be put right, whatever the rules say of the atom.
func (c *Cache) needsWriting(id atom.ID, req admitted, found local.Found) bool {
	switch {
	case found.Name.Retirement != "":
		return req.Pin == nil && c.Listing.Has(id) // A crash came between the record and the removal of the files.
	case found.Version == nil:
		return atom.KindOf(found.Err) == atom.Corrupt
	case req.Command && (found.Version.Unstored() || (req.Pin == nil && len(c.disk.Strays(id, found.Version.Files)) > 0)):
		return true
	}
	return found.Adopted || found.Version.CommitDue(c.Now())
}

// withoutSources ends a lookup that needs no source to be asked.
func (c *Cache) withoutSources(id atom.ID, req admitted, found local.Found) (result outcome, decided bool) {
	if atom.KindOf(found.Err) == atom.Storage {
		return outcome{err: found.Err}, true
	}
	decision := c.decide(id, req, found)
	if decision.Serves() {
		return outcome{version: found.Version.Hold(1)}, true
	}
	return outcome{err: decision.Err}, decision.Action == policy.Refuse
}

// fetch puts the store right if need be, and downloads the atom unless what is there will do.
// first is what was found before the lock was taken.
func (c *Cache) fetch(id atom.ID, req admitted, first local.Found) outcome {
	// Look again: another process may have done the work meanwhile, or been halfway through it at the first look.
	found := c.local.Load(req.ref(id), first.Err != nil)
	defer found.Version.Release()
	found.Adopted = found.Adopted || (first.Adopted && found.Version == first.Version)
	switch {
	case atom.KindOf(found.Err) == atom.Corrupt:
		return c.repair(id, req, found.Name, found.Err)
	case req.Pin != nil && found.Adopted:
		if c.local.EntryLacksRecord(id, found.Name) { // Else this need not wait for a download of the name.
			_ = c.local.WithLock(c.tasks.Context(), id, func() error { c.adoptEntry(id); return nil })
		}
		c.local.Adopt(found.Version)
	case req.Pin != nil && found.Version == nil && found.Err == nil && atom.KindOf(first.Err) == atom.Corrupt:
		return c.repair(id, req, found.Name, first.Err) // The first look has removed the damaged content.
	case req.Pin != nil:
	case found.Name.Retirement != "":
		_ = c.local.RemoveEntry(id, local.Removed) // The atom is refused either way.
	case found.Version != nil && (found.Adopted || req.Command):
		c.tidy(found)
	}
	result := c.downloadIfNeeded(id, req, found)
	if atom.KindOf(result.err) == atom.Corrupt { // It showed while unchanged files were copied to the new version.
		return c.repair(id, req, found.Name, result.err)
	}
	return result
}

// adoptEntry gives an entry that lacks a record the one that a reader of its name would. That must come before anything
// is written for a pin, or the entry would count as placed for it, or as free to replace. The caller holds the name's lock.
func (c *Cache) adoptEntry(id atom.ID) {
	found := c.local.Load(local.Ref{ID: id}, false)
	defer found.Version.Release()
	if found.Adopted {
		c.local.Adopt(found.Version)
	}
}

// tidy gives an entry its record, and removes what other tools have added to it. The caller holds the name's lock.
func (c *Cache) tidy(found local.Found) {
	if found.Adopted {
		c.local.Adopt(found.Version)
	}
	if !found.Version.Unstored() {
		c.disk.RemoveStrays(found.Version.ID, found.Version.Files)
	}
}

func (c *Cache) downloadIfNeeded(id atom.ID, req admitted, found local.Found) outcome {
	if result, decided := c.withoutSources(id, req, found); decided {
		return result
	}
	return c.download(id, req, found)
}

// repair removes a damaged entry and fetches it again.
func (c *Cache) repair(id atom.ID, req admitted, name policy.Record, damage error) outcome {
	c.Logger.Warn("the cached entry is corrupt; it is purged and fetched again", "id", id.String(), "cause", damage)
	if req.Pin == nil {
		_ = c.local.Discard(id) // On a read-only disk, the new copy is served from memory.
	} else {
		c.discardIfCorrupt(id)
	}
	result := c.downloadIfNeeded(id, req, local.Found{Name: name})
	result.warning = "the cached entry was corrupt, and is fetched again: " + damage.Error()
	switch atom.KindOf(result.err) {
	case "":
		c.counters.repairs.Add(1)
	case atom.Withdrawn:
	default:
		failure := atom.AsError(result.err)
		both := atom.Errorf(atom.Corrupt,
			"the cached entry was corrupt (%w), and fetching it again failed: %s", damage, failure.Message)
		both.Answers = failure.Answers
		result.err = both
	}
	return result
}

// discardIfCorrupt is for a pinned read, whose damaged copy may or may not have been the name's entry.
func (c *Cache) discardIfCorrupt(id atom.ID) {
	_ = c.local.WithLock(c.tasks.Context(), id, func() error {
		found := c.local.Load(local.Ref{ID: id}, true)
		if found.Version.Release(); atom.KindOf(found.Err) != atom.Corrupt {
			return nil
		}
		return c.local.Discard(id)
	})
}

// commit puts the version of an outcome on disk, if it is not there, and makes room for it.
func (c *Cache) commit(result outcome, req admitted) outcome {
	if result.version == nil || !result.version.Unstored() {
		return result
	}
	name, unlock := c.nameFor(result, req)
	defer unlock()
	if result.err = c.local.Commit(result.version, name); result.err != nil {
		result.version = nil
	}
	return result
}

// nameFor returns the record with which files that were fetched for a pin also become the name's entry, or nil.
// It takes the name's lock, but only a command waits for that.
func (c *Cache) nameFor(result outcome, req admitted) (_ *policy.Record, unlock func()) {
	if req.Pin == nil || result.offer == nil {
		return nil, func() {}
	}
	id, ctx := result.version.ID, schedule.NoWait
	if req.Command {
		ctx = c.tasks.Context()
	}
	unlock, err := c.local.Lock(local.Ref{ID: id})(ctx)
	if err != nil {
		return nil, func() {}
	}
	name, err := c.local.Record(id)
	if c.local.EntryLacksRecord(id, name) {
		c.adoptEntry(id)
		name, err = c.local.Record(id)
	}
	state := c.state(id, admitted{}, local.Found{Name: name})
	if record, ok := c.Rules.NameFor(state, req.terms, c.Listing.Has(id), *result.offer, c.Now()); ok && err == nil {
		return &record, unlock
	}
	unlock()
	return nil, func() {}
}

// answer hands the outcome to the call's callers, each of whom gets a hold of their own.
func (c *Cache) answer(call *call, id atom.ID, req admitted, result outcome, started time.Time) {
	if result.err != nil && result.asked && c.tasks.Context().Err() == nil {
		c.refusals.save(id, req.Caller, result.err)
	}
	if result.err == nil || result.asked {
		c.counters.addLookup(req, !result.asked, started)
	}
	call.Answer(func(callers int) outcome {
		if result.version != nil {
			result.version.Hold(callers)
		}
		return result
	})
}
