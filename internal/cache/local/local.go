// Package local is the part of the cache that needs no source. It turns what is in the store into
// verified Versions, keeps a Version readable for as long as someone holds it, and moves Versions
// into the store and out of it. When to do any of that is the caller's business.
//
// There are two locks for each Ref. LockInProcess is enough to Load it. Lock adds the store's lock, which other
// processes see too, and is needed for every change. Whoever needs a pin's lock and its name's takes the pin's first.
package local

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/verify"
)

// Options are all required.
type Options struct {
	Rules      policy.Rules
	MemorySize int64
	MaxSize    int64 // 0 is no limit.
	Supervised bool  // Another process goes on serving if this one dies, so a draft is on disk before it is served.
	Now        func() time.Time
	Logger     *slog.Logger
	Tasks      *schedule.Tasks

	Changed func(atom.ID) // It is called after an atom has arrived, been replaced or gone.
}

// Ref says which files of an atom are wanted: those of a pin, or without one those that its name stands for.
type Ref struct {
	ID  atom.ID
	Pin *verify.Pinned
}

// Key is the same for Refs that pin the same files.
func (r Ref) Key() store.Key {
	if r.Pin == nil {
		return store.Name(r.ID)
	}
	return store.Content(r.ID, r.Pin.Files)
}

// Atoms are those that this machine has. They are safe for concurrent use.
type Atoms struct {
	Evictor *Evictor
	options Options
	disk    *store.Store
	memory  *memoryTier
	inUse   *inUse
	locks   *schedule.Semaphores[store.Key]

	mu                 sync.Mutex
	unsavedRetirements map[atom.ID]policy.Record // The disk refused these records.
}

// New returns the atoms of an open store. It reads nothing.
func New(disk *store.Store, options Options) *Atoms {
	memory := newMemoryTier(options.MemorySize)
	a := &Atoms{
		options: options, disk: disk, memory: memory,
		inUse: &inUse{disk: disk, memory: memory, tasks: options.Tasks, current: map[atom.ID][]*Version{}},
		locks: schedule.NewSemaphores[store.Key](1), unsavedRetirements: map[atom.ID]policy.Record{},
	}
	a.Evictor = &Evictor{atoms: a, maxSize: options.MaxSize}
	go a.watchOtherProcesses()
	return a
}

// LockInProcess keeps this process's other goroutines from loading or changing what a Ref stands for.
func (a *Atoms) LockInProcess(ref Ref) schedule.Acquirer {
	return func(ctx context.Context) (func(), error) { return a.locks.Acquire(ctx, ref.Key()) }
}

// Lock keeps everyone from changing what a Ref stands for.
func (a *Atoms) Lock(ref Ref) schedule.Acquirer {
	return schedule.Both(a.LockInProcess(ref), func(ctx context.Context) (func(), error) { return a.disk.Lock(ctx, ref.Key()) })
}

// WithLock runs do under the Lock of an atom's name.
func (a *Atoms) WithLock(ctx context.Context, id atom.ID, do func() error) error {
	unlock, err := a.Lock(Ref{ID: id})(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	return do()
}

// Hold returns the Version that a Ref stands for, if someone is using it and its files look untouched.
// It reads no content.
func (a *Atoms) Hold(ref Ref) *Version {
	held := a.inUse.hold(ref.Key())
	if held == nil {
		return nil
	}
	if held.Untouched() && (ref.Pin == nil || a.stillMeets(held, ref)) {
		return held
	}
	held.Release()
	return nil
}

func (a *Atoms) stillMeets(held *Version, ref Ref) bool {
	if !held.Unstored() && !held.recordKey().IsName() {
		// Content can stay when the name's files are removed, so only the record tells of another process's retirement.
		name, err := a.liveRecord(ref.ID)
		if err != nil {
			return false
		}
		held.takeName(name)
	}
	return held.CheckPin(ref.Pin) == nil
}

// InUse returns the Version that an atom's name stands for, if someone is using it already. It reads nothing.
func (a *Atoms) InUse(id atom.ID) *Version { return a.inUse.hold(store.Name(id)) }

// Record returns that of an atom's name, or the zero Record.
func (a *Atoms) Record(id atom.ID) (policy.Record, error) {
	a.mu.Lock()
	record, unsaved := a.unsavedRetirements[id]
	a.mu.Unlock()
	if unsaved {
		return record, nil
	}
	return a.disk.ReadRecord(store.Name(id))
}

// MemoryUsed is the part of memory_size that is in use.
func (a *Atoms) MemoryUsed() int64 { return a.memory.used() }

// StoredRecord returns the record of a pin's exact files if they are stored as that pin needs them, or the zero Record.
// It reads no content.
func (a *Atoms) StoredRecord(ref Ref, name policy.Record) policy.Record {
	if name.Permanent && slices.Equal(name.Files, ref.Pin.Files) && a.disk.Has(ref.ID.String()) {
		return name
	}
	if own, _ := a.disk.ReadRecord(ref.Key()); own.Exists() && a.disk.Has(ref.Key().Dir()) {
		return policy.PinnedRecord(own, name)
	}
	return policy.Record{}
}
