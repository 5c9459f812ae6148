package local

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/internal/store"
)

const (
	// recountAfter bounds how long the atoms that other processes add go uncounted.
	recountAfter = 5 * time.Minute
	// snapshotLead lets a snapshot outlast the atoms that were read from it, which it can give again without the network.
	snapshotLead = 2 * time.Minute
)

// Evictor keeps the store within max_size, by removing the least recently used atoms and snapshots.
// It keeps a running total, so that an arrival does not cost a walk of the store.
type Evictor struct {
	atoms     *Atoms
	maxSize   int64 // 0 is no limit.
	pinned    func(atom.ID) bool
	evictions atomic.Int64

	evicting  sync.Mutex // It guards countedAt and queue, and is taken before mu.
	countedAt time.Time
	queue     []use // The least recently used comes first, as far as was known when each was queued.

	mu    sync.Mutex
	sizes map[atom.ID]int64
	total int64
}

type use struct {
	id   atom.ID
	size int64
	last time.Time
}

func byLastUse(a, b use) int { return a.last.Compare(b.last) }

// NewEvictor returns an Evictor that spares pinned atoms.
func NewEvictor(atoms *Atoms, maxSize int64, pinned func(atom.ID) bool) *Evictor {
	return &Evictor{atoms: atoms, maxSize: maxSize, pinned: pinned}
}

// Evictions is the number of atoms evicted so far.
func (e *Evictor) Evictions() int64 { return e.evictions.Load() }

// Arrived makes room for an atom that was just committed. The caller still holds its Lock, which spares it.
func (e *Evictor) Arrived(v *Version) {
	if e.maxSize == 0 {
		return
	}
	e.evicting.Lock()
	defer e.evicting.Unlock()
	e.setSize(v.ID, v.Record().Size())
	e.enqueue(use{id: v.ID, last: e.atoms.disk.LastUse(v.ID)})
	if _, err := e.evict(false); err != nil {
		e.atoms.options.Logger.Warn("max_size could not be enforced", "cause", err)
	}
}

// Left takes an atom out of the total. One that has only been replaced is added again when it has Arrived.
func (e *Evictor) Left(id atom.ID) { e.setSize(id, 0) }

// Trim enforces max_size now, and returns the number of atoms evicted.
// If it is to recount, it first walks the store for what other processes have added.
func (e *Evictor) Trim(recount bool) (int, error) {
	if e.maxSize == 0 {
		return 0, nil
	}
	e.evicting.Lock()
	defer e.evicting.Unlock()
	return e.evict(recount)
}

func (e *Evictor) evict(recount bool) (evicted int, err error) {
	if recount || e.atoms.options.Now().Sub(e.countedAt) > recountAfter {
		if err := e.recount(); err != nil {
			return 0, err
		}
	}
	var busy []use
	snapshots := e.atoms.disk.Snapshots() // They are few, and are counted anew each time.
	for e.overLimit(snapshots) && len(e.queue)+len(snapshots) > 0 {
		if len(e.queue) == 0 || (len(snapshots) > 0 && snapshots[0].LastUse.Add(snapshotLead).Before(e.queue[0].last)) {
			if err := e.atoms.disk.RemoveSnapshot(snapshots[0].Key); err != nil {
				return evicted, err
			}
			snapshots = snapshots[1:]
			continue
		}
		next := e.queue[0]
		e.queue = e.queue[1:]
		switch last := e.atoms.disk.LastUse(next.id); {
		case e.pinned(next.id): // It stays out of the queue until the next count.
		case !e.atoms.disk.Has(next.id.String()):
			e.Left(next.id)
		case last.After(next.last):
			e.enqueue(use{id: next.id, last: last})
		case !e.tryEvict(next.id):
			busy = append(busy, next)
		default:
			evicted++
		}
	}
	for _, u := range busy {
		e.enqueue(u)
	}
	return evicted, nil
}

// tryEvict does not wait for the atom's lock, since its caller may hold another atom's.
func (e *Evictor) tryEvict(id atom.ID) bool {
	if e.atoms.WithLock(schedule.NoWait, id, func() error { return e.atoms.Discard(id) }) != nil {
		return false
	}
	e.atoms.options.Logger.Debug("evicted", "id", id.String())
	e.evictions.Add(1)
	return true
}

func (e *Evictor) recount() error {
	uses, err := e.atoms.uses()
	if err != nil {
		return err
	}
	slices.SortStableFunc(uses, byLastUse)
	e.queue, e.countedAt = uses, e.atoms.options.Now()
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sizes, e.total = make(map[atom.ID]int64, len(uses)), 0
	for _, u := range uses {
		e.sizes[u.id] = u.size
		e.total += u.size
	}
	return nil
}

func (e *Evictor) enqueue(u use) {
	i, _ := slices.BinarySearchFunc(e.queue, u, byLastUse)
	e.queue = slices.Insert(e.queue, i, u)
}

func (e *Evictor) setSize(id atom.ID, size int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.sizes == nil {
		return // The first count is yet to come.
	}
	e.total += size - e.sizes[id]
	if e.sizes[id] = size; size == 0 {
		delete(e.sizes, id)
	}
}

func (e *Evictor) overLimit(snapshots []store.Snapshot) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.total+sizeOf(snapshots) > e.maxSize
}

func sizeOf(snapshots []store.Snapshot) (size int64) {
	for _, snapshot := range snapshots {
		size += snapshot.Size
	}
	return size
}

// SnapshotSize is that of all the snapshots in the store.
func (a *Atoms) SnapshotSize() int64 { return sizeOf(a.disk.Snapshots()) }

// uses reads the record of every entry.
func (a *Atoms) uses() ([]use, error) {
	ids, err := a.disk.Entries()
	uses := make([]use, len(ids))
	for i, id := range ids {
		record, _ := a.disk.ReadRecord(id)
		uses[i] = use{id: id, size: record.Size(), last: a.disk.LastUse(id)}
		if uses[i].size == 0 {
			uses[i].size, _ = a.disk.Measure(id)
		}
	}
	return uses, err
}

// Usage returns the number of entries in the store, and the size of their files. It reads every record.
func (a *Atoms) Usage() (entries int, size int64, err error) {
	uses, err := a.uses()
	for _, u := range uses {
		size += u.size
	}
	return len(uses), size, err
}
