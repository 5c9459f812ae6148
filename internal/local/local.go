// Package local is the part of the cache that needs no source. It turns what is in the store into
// verified Versions, keeps a Version readable for as long as someone holds it, and moves Versions
// into the store and out of it. When to do any of that is the caller's business.
//
// There are two locks for each atom. LockInProcess is enough to Load it. Lock adds the store's lock,
// which other processes see too, and is needed for every change.
package local

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/internal/store"
)

// Options are all required.
type Options struct {
	Rules      policy.Rules
	MemorySize int64
	Now        func() time.Time
	Logger     *slog.Logger
	Tasks      *schedule.Tasks

	Leaving func(atom.ID) // It is called just before an entry leaves its place in the store.
	Left    func(atom.ID) // It is called once the entry has left.
	Changed func(atom.ID) // It is called after an atom has arrived, been replaced or gone.
}

// Atoms are those that this machine has. They are safe for concurrent use.
type Atoms struct {
	options Options
	disk    *store.Store
	memory  *memoryTier
	inUse   *inUse
	locks   *schedule.Semaphores[atom.ID]

	mu                 sync.Mutex
	unsavedRetirements map[atom.ID]policy.Record // The disk refused these records.
}

// New returns the atoms of an open store. It reads nothing.
func New(disk *store.Store, options Options) *Atoms {
	memory := newMemoryTier(options.MemorySize)
	return &Atoms{
		options: options, disk: disk, memory: memory, inUse: newInUse(memory, options.Tasks),
		locks: schedule.NewSemaphores[atom.ID](1), unsavedRetirements: map[atom.ID]policy.Record{},
	}
}

// LockInProcess keeps this process's other goroutines from loading or changing an atom.
func (a *Atoms) LockInProcess(id atom.ID) schedule.Acquirer {
	return func(ctx context.Context) (func(), error) { return a.locks.Acquire(ctx, id) }
}

// Lock keeps everyone from changing an atom.
func (a *Atoms) Lock(id atom.ID) schedule.Acquirer {
	return schedule.Both(a.LockInProcess(id), func(ctx context.Context) (func(), error) { return a.disk.Lock(ctx, id) })
}

// WithLock runs do under Lock.
func (a *Atoms) WithLock(ctx context.Context, id atom.ID, do func() error) error {
	unlock, err := a.Lock(id)(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	return do()
}

// Hold returns the Version that id stands for, if someone is using it already. It reads nothing.
func (a *Atoms) Hold(id atom.ID) *Version { return a.inUse.hold(id) }

// Record returns the zero Record for an atom that has none.
func (a *Atoms) Record(id atom.ID) (policy.Record, error) {
	a.mu.Lock()
	record, unsaved := a.unsavedRetirements[id]
	a.mu.Unlock()
	if unsaved {
		return record, nil
	}
	return a.disk.ReadRecord(id)
}

// MemoryUsed is the part of memory_size that is in use.
func (a *Atoms) MemoryUsed() int64 { return a.memory.used() }
