package cache

import (
	"context"
	"slices"
)

func (f *flight) lockHere(ctx context.Context) (func(), error) { return f.atomLocks.enter(ctx, f.id) }

func (f *flight) takeSlot(ctx context.Context) (func(), error) {
	leaveOwn, err := f.userSlots.enter(ctx, f.access.Caller.UID)
	if err != nil {
		return nil, err
	}
	f.setOverQuota(false)
	leaveAll, err := f.allSlots.enter(ctx)
	if err != nil {
		leaveOwn()
		return nil, err
	}
	return func() { leaveAll(); leaveOwn() }, nil
}

func (f *flight) setOverQuota(over bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.overQuota = over
}

// prepareToWrite adds a slot and the store's lock. It gives up the atom's lock while it
// waits for the slot, so that one busy user cannot keep an atom from the others.
func (f *flight) prepareToWrite() error {
	locks := []func(context.Context) (func(), error){func(ctx context.Context) (func(), error) { return f.store.Lock(ctx, f.id) }}
	if leave, err := f.takeSlot(noWait); err == nil {
		f.unlocks = append(f.unlocks, leave)
	} else {
		f.unlock()
		f.setOverQuota(true)
		locks = slices.Insert(locks, 0, f.takeSlot, f.lockHere)
	}
	for _, lock := range locks {
		if err := f.acquire(lock); err != nil {
			return err
		}
	}
	f.writing = true
	return nil
}

func (f *flight) unlock() {
	for _, unlock := range slices.Backward(f.unlocks) {
		unlock()
	}
	f.unlocks = nil
}

// acquire waits for a lock or a slot, which the flight keeps to its end.
func (f *flight) acquire(lock func(context.Context) (func(), error)) error {
	unlock, err := lock(noWait)
	if err != nil {
		f.setQueued(true)
		unlock, err = lock(f.wanted)
		f.setQueued(false)
	}
	if err != nil {
		return errClosed // or nobody is left to hear it
	}
	f.unlocks = append(f.unlocks, unlock)
	return nil
}

func (f *flight) setQueued(queued bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.queued = queued
	f.dropIfUnwanted()
}
