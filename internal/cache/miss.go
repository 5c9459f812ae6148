package cache

import (
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/local"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/schedule"
)

// call is one lookup that concurrent callers share.
type call = schedule.Call[outcome]

// outcome is how a lookup ended: with a version, which comes with a hold, or with an error.
type outcome struct {
	version *local.Version
	err     error
	asked   bool   // A source was asked.
	warning string // It is for every caller.
}

// resolve looks for an atom on disk, and else fetches it. It answers under the atom's lock, so that
// nobody who comes after a purge or a refresh can join the call and get what was there before.
func (c *Cache) resolve(call *call, id atom.ID, req Request) {
	started := time.Now()
	answer := func(result outcome) { c.answer(call, id, req, result, started) }

	// Most lookups change nothing, and so need neither a fetch slot nor the lock that other processes see.
	unlock, err := call.Wait(c.local.LockInProcess(id))
	if err != nil {
		answer(outcome{err: errClosed})
		return
	}
	found := c.local.Load(id, req.Command)
	defer found.Version.Release()
	if !c.needsWriting(id, req, found) {
		if result, decided := c.withoutSources(id, req, found); decided {
			answer(result)
			c.saveCopyIfPinned(result.version, req)
			result.version.Release()
			unlock()
			return
		}
	}
	unlock()

	releaseSlot, unlock, err := c.lockForWriting(call, id, req)
	if err != nil {
		answer(outcome{err: errClosed})
		return
	}
	defer releaseSlot()
	defer unlock()
	c.fetchAndCommit(id, req, found.Err != nil, answer, releaseSlot)
}

// fetchAndCommit is the part of a lookup that holds the atom's locks.
func (c *Cache) fetchAndCommit(id atom.ID, req Request, rehash bool, answer func(outcome), releaseSlot func()) {
	result := c.fetch(id, req, rehash)
	defer result.version.Release()
	if req.Command {
		c.saveCopyIfPinned(result.version, req)
		answer(c.commit(result, releaseSlot))
		return
	}
	// A reader need not wait for the disk. If the commit fails, the atom is served on from memory.
	answer(result)
	c.saveCopyIfPinned(result.version, req)
	if policy.Stores(req.terms(), c.Listing.Has(id)) {
		c.commit(result, releaseSlot)
	}
}

// lockForWriting takes a fetch slot before the atom's locks, so that a user who has no slot left
// cannot keep the atom from the others.
func (c *Cache) lockForWriting(call *call, id atom.ID, req Request) (releaseSlot, unlock func(), err error) {
	if req.prefetch {
		releaseSlot = func() {} // It came with its slot, so that a reader who joins the call need not wait for one.
	} else if releaseSlot, err = call.WaitForSlot(c.slots); err != nil {
		return nil, nil, err
	}
	if unlock, err = call.Wait(c.local.Lock(id)); err != nil {
		releaseSlot()
		return nil, nil, err
	}
	return sync.OnceFunc(releaseSlot), unlock, nil
}

// needsWriting reports whether the store has to be put right, whatever the rules say of the atom.
func (c *Cache) needsWriting(id atom.ID, req Request, found local.Found) bool {
	switch {
	case found.Record.Retirement != "":
		return c.Listing.Has(id) // A crash came between the record and the removal of the files.
	case found.Version == nil:
		return atom.KindOf(found.Err) == atom.Corrupt
	case req.Command && found.Version.Unstored():
		return true
	}
	return found.Adopted || found.Version.CommitDue(c.Now())
}

// withoutSources ends a lookup that needs no source to be asked.
func (c *Cache) withoutSources(id atom.ID, req Request, found local.Found) (result outcome, decided bool) {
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
func (c *Cache) fetch(id atom.ID, req Request, rehash bool) outcome {
	// Look again: another process may have done the work meanwhile, or been halfway through it at the first look.
	found := c.local.Load(id, rehash)
	defer found.Version.Release()
	switch {
	case atom.KindOf(found.Err) == atom.Corrupt:
		return c.repair(id, req, found.Record, found.Err)
	case found.Record.Retirement != "":
		_ = c.local.Remove(id, local.Withdrawn) // The atom is refused either way.
	case found.Adopted:
		c.local.SaveRecord(found.Version, found.Version.Record())
	}
	result := c.downloadIfNeeded(id, req, found)
	if atom.KindOf(result.err) == atom.Corrupt { // It showed while unchanged files were copied to the new version.
		return c.repair(id, req, found.Record, result.err)
	}
	return result
}

func (c *Cache) downloadIfNeeded(id atom.ID, req Request, found local.Found) outcome {
	if result, decided := c.withoutSources(id, req, found); decided {
		return result
	}
	return c.download(id, req, found)
}

// repair removes a damaged entry and fetches it again.
func (c *Cache) repair(id atom.ID, req Request, record policy.Record, damage error) outcome {
	c.discardCorrupt(id, damage)
	result := c.downloadIfNeeded(id, req, local.Found{Record: record})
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

func (c *Cache) discardCorrupt(id atom.ID, damage error) {
	c.Logger.Warn("the cached entry is corrupt; it is purged and fetched again", "id", id.String(), "cause", damage)
	_ = c.local.Discard(id) // On a read-only disk, the new copy is served from memory.
}

// commit puts the version of an outcome on disk, if it is not there, and makes room for it.
// Unless too many commits are under way, it frees the fetch slot first, so that the network need not wait for the disk.
func (c *Cache) commit(result outcome, releaseSlot func()) outcome {
	if result.version == nil || !result.version.Unstored() {
		return result
	}
	if c.commitSlots.TryAcquire(1) {
		defer c.commitSlots.Release(1)
		releaseSlot()
	}
	if result.err = c.local.Commit(result.version); result.err != nil {
		result.version = nil
		return result
	}
	c.evictor.Arrived(result.version)
	return result
}

// answer hands the outcome to the call's callers, each of whom gets a hold of their own.
func (c *Cache) answer(call *call, id atom.ID, req Request, result outcome, started time.Time) {
	if result.err != nil && result.asked && c.tasks.Context().Err() == nil {
		c.refusals.save(id, req, result.err)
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
