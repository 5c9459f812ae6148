package cache

import (
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/mirror"
)

// resolve leaves the atom to serve in f.entry, or says why there is none.
func (f *flight) resolve() error {
	if err := f.acquire(f.lockHere); err != nil {
		return err
	}
	f.look(f.access.Thorough)
	if !f.needsWriting() {
		if decided, err := f.decideLocally(); decided {
			return err
		}
	}
	if err := f.prepareToWrite(); err != nil {
		return err
	}
	// Another process may have done the work meanwhile, or been halfway through it at the first look.
	f.look(f.fault != nil)
	damage := f.mend()
	if decided, err := f.decideLocally(); decided && damage != nil {
		return f.repaired(damage, err)
	} else if decided {
		return err
	}
	err := f.download()
	if atom.KindOf(err) == atom.Corrupt { // found while unchanged files were being copied
		f.fault = err
		damage = f.mend()
		err = f.download()
	}
	if damage != nil {
		return f.repaired(damage, err)
	}
	return err
}

func (f *flight) look(rehash bool) {
	previous := f.entry
	f.finding = f.load(f.id, rehash)
	if previous != nil {
		previous.Release()
	}
}

func (f *flight) needsWriting() bool {
	switch {
	case f.record.Retirement != "":
		return f.store.Has(f.id.String())
	case f.entry == nil:
		return atom.KindOf(f.fault) == atom.Corrupt
	}
	return f.adopted || f.storeDue(f.entry) || (f.access.Thorough && (f.isUnstored(f.entry) || f.checkDue(f.entry, f.access)))
}

// mend brings the store in line with what look found. It returns the damage that it purged, if any.
func (f *flight) mend() (damage error) {
	switch {
	case f.record.Retirement != "":
		_ = f.remove(f.id, withdrawn) // it is refused either way
	case atom.KindOf(f.fault) == atom.Corrupt:
		damage = f.fault
		f.warnings = append(f.warnings, f.id.String()+": the cached entry was corrupt, and is fetched again: "+damage.Error())
		f.purgeCorrupt(f.id, damage)
		f.forgetEntry()
	case f.adopted:
		_ = f.store.WriteRecord(f.id, f.entry.snapshot()) // on a read-only disk it is adopted anew each time
	}
	if f.entry != nil && f.access.Thorough && !f.access.Refresh && f.claimCheck(f.entry, f.access) {
		if heard, ok := f.askLifecycle(f.id, f.access); ok {
			f.applyLifecycle(f.id, heard)
			f.look(false)
		}
	}
	return damage
}

func (f *flight) forgetEntry() {
	if f.entry != nil {
		f.entry.Release()
	}
	f.finding = finding{record: f.record}
}

func (f *flight) decideLocally() (decided bool, err error) {
	switch {
	case atom.KindOf(f.fault) == atom.Storage:
		return true, f.fault
	case f.access.Refresh:
		f.notFound.Invalidate(f.id)
		return false, nil
	case f.fault != nil:
		return true, f.fault
	case f.entry != nil:
		return f.servable(f.entry, f.access), nil
	case f.catalogs[f.id.Catalog] == nil:
		return true, atom.Errorf(atom.NotFound, "not in the cache, and its catalog has no source; add a [[source]] to the config")
	}
	remembered, ok := f.notFound.GetIfPresent(f.id)
	return ok && f.now().Before(remembered.until), remembered.err
}

// afterFailure decides what it means that no source gave the atom.
func (f *flight) afterFailure(failure *atom.Error) error {
	var objection error
	if f.entry != nil {
		objection = f.objection(f.entry, f.access.Pin)
	}
	// Another source's 404 does not show that an entry is gone from its own, which may want a new token.
	if f.entry != nil && failure.Kind == atom.NotFound && slices.ContainsFunc(failure.Answers, func(a atom.Answer) bool {
		return a.Kind != atom.NotFound && portableName(a.Source) == f.record.Source
	}) {
		failure = &atom.Error{Kind: atom.Unreachable, Message: "its source gave no usable answer", Answers: failure.Answers}
	}
	switch {
	case f.ctx.Err() != nil:
		return errClosed
	case failure.Kind == atom.Withdrawn:
		if last := failure.Answers[len(failure.Answers)-1]; last.Canonical {
			f.retire(f.id, last.Message)
		}
	case atom.KindOf(f.fault) == atom.Withdrawn:
		return f.fault // a refresh that did not lift the retirement
	case objection != nil && (failure.Kind == atom.NotFound || failure.Kind == atom.Unreachable):
		return &atom.Error{Kind: atom.KindOf(objection), Message: objection.Error(), Answers: failure.Answers}
	case failure.Kind == atom.NotFound:
		f.noteAbsence(failure)
	case f.entry != nil && objection == nil && f.staleAllowed() && mirror.Outage(failure) && !f.access.Refresh && !f.access.background:
		return nil
	}
	return failure
}

func (f *flight) noteAbsence(failure error) {
	if f.entry != nil {
		if f.entry.snapshot().Permanent || f.access.Pin != nil {
			return
		}
		f.Logger.Info("the draft is gone from its source, and is removed", "id", f.id.String())
		if f.remove(f.id, withdrawn) == nil {
			_ = f.store.DeleteRecord(f.id) // else prune takes it
		}
	}
	f.notFound.Set(f.id, miss{failure, f.now().Add(f.NotFoundTTL)})
}

func (f *flight) repaired(damage, err error) error {
	if err == nil {
		f.tally.repairs.Add(1)
		return nil
	}
	failure := atom.AsError(err)
	if failure.Kind == atom.Withdrawn {
		return err
	}
	wrapped := atom.Errorf(atom.Corrupt, "the cached entry was corrupt (%w), and fetching it again failed: %s", damage, failure.Message)
	wrapped.Answers = failure.Answers
	return wrapped
}
