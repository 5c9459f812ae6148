package local

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/schedule"
)

const (
	// recountAfter bounds how long the atoms that other processes add go uncounted.
	recountAfter = 5 * time.Minute
	// snapshotLead lets a snapshot outlast the atoms that were read from it, which it can give again without the network.
	snapshotLead = 2 * time.Minute
)

// Evictor keeps the store within max_size, by removing the least recently used atoms and snapshots that no lease pins.
// It counts by digest, so files that are both an entry and pinned content count once, and go together.
// It keeps a running total, so that an arrival does not cost a walk of the store.
type Evictor struct {
	atoms     *Atoms
	maxSize   int64 // 0 is no limit.
	evictions atomic.Int64
	arrivals  atomic.Bool

	evicting        sync.Mutex // It guards the fields up to mu, and is taken before that.
	countedAt       time.Time
	queue           []use // The least recently used comes first, as far as was known when each was queued.
	snapshotSize    int64
	snapshotChanges uint64

	mu    sync.Mutex
	sizes map[store.Key]int64
	total int64
}

// use is one set of files. Its key is the name only for an entry that has no record to give its digest.
type use struct {
	key  store.Key
	size int64
	last time.Time
}

func byLastUse(a, b use) int { return a.last.Compare(b.last) }

// Evictions is the number of atoms evicted so far.
func (e *Evictor) Evictions() int64 { return e.evictions.Load() }

// HasSeenArrivals reports whether this process has added to a store that has a limit.
func (e *Evictor) HasSeenArrivals() bool {
	return e.arrivals.Load() || (e.maxSize > 0 && e.atoms.disk.SnapshotChanges() > 0)
}

// arrived makes room for a Version that was just stored. A lock or a lease of the caller's spares it.
func (e *Evictor) arrived(v *Version) {
	if e.maxSize == 0 {
		return
	}
	e.arrivals.Store(true)
	e.evicting.Lock()
	defer e.evicting.Unlock()
	e.setSize(v.content, v.Record().Size())
	e.enqueue(use{key: v.content, last: e.atoms.disk.LastUse(v.recordKey())})
	if _, err := e.evict(false); err != nil {
		e.atoms.options.Logger.Warn("max_size could not be enforced", "cause", err)
	}
}

// left takes files out of the total, unless they are still stored in the other way.
func (e *Evictor) left(key store.Key) {
	if e.maxSize == 0 {
		return
	}
	if named, pinned := e.atoms.lastUses(key); named.IsZero() && pinned.IsZero() {
		e.setSize(key, 0)
	}
}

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
	disk := e.atoms.disk
	if recount = recount || e.atoms.options.Now().Sub(e.countedAt) > recountAfter; recount {
		if err := e.recount(); err != nil {
			return 0, err
		}
	}
	if changes := disk.SnapshotChanges(); recount || changes != e.snapshotChanges {
		e.snapshotSize, e.snapshotChanges = e.atoms.SnapshotSize(), changes
	}
	if !e.overLimit() {
		return 0, nil
	}
	var busy []use
	isPinned, snapshots := disk.PinnedNow(), disk.Snapshots()
	for e.overLimit() && len(e.queue)+len(snapshots) > 0 {
		if len(e.queue) == 0 || (len(snapshots) > 0 && snapshots[0].LastUse.Add(snapshotLead).Before(e.queue[0].last)) {
			if removed, err := disk.RemoveUnusedSnapshot(snapshots[0].Key); err != nil {
				return evicted, err
			} else if removed {
				e.snapshotSize -= snapshots[0].Size
			}
			snapshots = snapshots[1:]
			continue
		}
		next := e.queue[0]
		e.queue = e.queue[1:]
		named, pinned := e.atoms.lastUses(next.key)
		switch last := later(named, pinned); {
		case isPinned(next.key): // It stays out of the queue until the next count.
		case last.IsZero():
			e.setSize(next.key, 0)
		case last.After(next.last):
			e.enqueue(use{key: next.key, last: last})
		case !e.tryEvict(next.key):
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
func (e *Evictor) tryEvict(key store.Key) bool {
	a := e.atoms
	err := a.WithLock(schedule.NoWait, key.ID, func() error {
		if named, _ := a.lastUses(key); !named.IsZero() {
			if err := a.Discard(key.ID); err != nil {
				return err
			}
		}
		if key.IsName() {
			return nil
		}
		return a.Unpin(key)
	})
	if err == nil {
		a.options.Logger.Debug("evicted", "id", key.ID.String())
		e.evictions.Add(1)
	}
	return err == nil
}

func (e *Evictor) recount() error {
	e.atoms.disk.Collect()
	_, uses, err := e.atoms.uses()
	if err != nil {
		return err
	}
	slices.SortStableFunc(uses, byLastUse)
	e.queue, e.countedAt = uses, e.atoms.options.Now()
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sizes, e.total = make(map[store.Key]int64, len(uses)), 0
	for _, u := range uses {
		e.sizes[u.key] = u.size
		e.total += u.size
	}
	return nil
}

func (e *Evictor) enqueue(u use) {
	i, _ := slices.BinarySearchFunc(e.queue, u, byLastUse)
	e.queue = slices.Insert(e.queue, i, u)
}

func (e *Evictor) setSize(key store.Key, size int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.sizes == nil {
		return // The first count is yet to come.
	}
	e.total += size - e.sizes[key]
	if e.sizes[key] = size; size == 0 {
		delete(e.sizes, key)
	}
}

func (e *Evictor) overLimit() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.total+e.snapshotSize > e.maxSize
}

// watchOtherProcesses lets go of the atoms that they have evicted, purged or retired, once a minute. The kernel holds
// an atom long after its files were closed, so its lease would otherwise keep them on disk, even beyond max_size.
func (a *Atoms) watchOtherProcesses() {
	for {
		select {
		case <-a.options.Tasks.Context().Done():
			return
		case <-time.After(policy.MaxValidity):
			a.options.Tasks.Go(a.letGoOfRemoved)
		}
	}
}

func (a *Atoms) letGoOfRemoved() {
	for _, key := range a.disk.InUse.Keys() {
		if !a.disk.Has(key.ID.String()) && a.disk.LastUse(key).IsZero() {
			a.inUse.invalidate(key.ID, Replaced, func(v *Version) bool { return v.content == key && isUnpinned(v) && !v.usage.staged })
			a.options.Changed(key.ID)
		}
	}
}

// SnapshotSize is that of all the snapshots in the store.
func (a *Atoms) SnapshotSize() (size int64) {
	for _, snapshot := range a.disk.Snapshots() {
		size += snapshot.Size
	}
	return size
}

// neverUsed is the last use of an entry that has no record.
var neverUsed = time.Unix(0, 0)

// lastUses returns when files were last used as an entry, and as pinned content. A time is zero if they are not stored so.
func (a *Atoms) lastUses(key store.Key) (named, pinned time.Time) {
	name := store.Name(key.ID)
	if record, _ := a.disk.ReadRecord(name); store.Content(key.ID, record.Files) == key && a.disk.Has(name.Dir()) {
		named = later(a.disk.LastUse(name), neverUsed)
	}
	if !key.IsName() {
		pinned = a.disk.LastUse(key)
	}
	return named, pinned
}

func later(a, b time.Time) time.Time { return slices.MaxFunc([]time.Time{a, b}, time.Time.Compare) }

// uses reads every record.
func (a *Atoms) uses() (entries int, uses []use, err error) {
	ids, err := a.disk.Entries()
	if err != nil {
		return 0, nil, err
	}
	pins, err := a.disk.AllPins()
	positions := map[store.Key]int{}
	add := func(at store.Key) {
		record, _ := a.disk.ReadRecord(at)
		u := use{key: at, size: record.Size(), last: later(a.disk.LastUse(at), neverUsed)}
		if at.IsName() {
			u.key = store.Content(at.ID, record.Files)
		}
		if u.size == 0 {
			u.size, _ = a.disk.Measure(at)
		}
		if i, counted := positions[u.key]; counted {
			uses[i].last = later(uses[i].last, u.last)
		} else {
			positions[u.key], uses = len(uses), append(uses, u)
		}
	}
	for _, id := range ids {
		add(store.Name(id))
	}
	for _, key := range pins {
		add(key)
	}
	return len(ids), uses, err
}

// Usage returns the number of entries in the store, and the size of their files and of pinned content.
// It reads every record.
func (a *Atoms) Usage() (entries int, size int64, err error) {
	entries, uses, err := a.uses()
	for _, u := range uses {
		size += u.size
	}
	return entries, size, err
}
