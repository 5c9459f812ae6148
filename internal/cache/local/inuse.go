package local

import (
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/schedule"
)

// Status says whether a Version is still what its Ref stands for.
type Status uint8

// A Version's status only ever moves down this list.
const (
	Current  Status = iota
	Replaced        // It was replaced, evicted or found damaged.
	Removed         // It was purged or retired.
)

// usage is inUse's part of a Version.
type usage struct {
	holds         int
	status        Status
	key           store.Key // It is that of the Ref, once the Version has been in the table.
	leased        bool
	staged        bool      // Its commit is yet to come, or has failed. The table then has a hold of its own.
	onDisk        bool      // Another process could find its files, or once could.
	retryCommitAt time.Time // It is zero unless the disk has refused the Version.
}

// inUse is the table of current Versions that someone holds, so that all users of an atom share one.
type inUse struct {
	disk   *store.Store
	memory *memoryTier
	tasks  *schedule.Tasks

	mu         sync.Mutex // It guards the rest and every Version's usage, and is never held across I/O.
	current    map[atom.ID][]*Version
	memoryOnly []*Version // The staged Versions that the disk refused, oldest first.
}

// hold returns the current Version for a Ref's key, or nil.
func (t *inUse) hold(key store.Key) *Version {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, v := range t.current[key.ID] {
		if v.usage.key == key {
			v.usage.holds++
			return v
		}
	}
	return nil
}

func (t *inUse) usageOf(v *Version) usage {
	t.mu.Lock()
	defer t.mu.Unlock()
	return v.usage
}

// lease keeps a Version's files readable until its last Release.
func (t *inUse) lease(v *Version) {
	t.disk.InUse.Add(v.content)
	t.mu.Lock()
	defer t.mu.Unlock()
	v.usage.leased = true
}

func (t *inUse) addHolds(v *Version, holds int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.addHoldsLocked(v, holds)
}

func (t *inUse) addHoldsLocked(v *Version, holds int) {
	if v.usage.holds += holds; v.usage.holds > 0 {
		return
	}
	if t.unlistLocked(v); v.usage.leased {
		t.tasks.Go(func() { // During a shutdown, closing the store does this.
			v.folder.Discard()
			t.disk.InUse.Drop(v.content)
		})
	}
}

func (t *inUse) unlistLocked(v *Version) {
	others := slices.DeleteFunc(t.current[v.ID], func(other *Version) bool { return other == v })
	if t.current[v.ID] = others; len(others) == 0 {
		delete(t.current, v.ID)
	}
}

// add makes v, on which the caller has a hold, the current Version for a key.
func (t *inUse) add(key store.Key, v *Version, staged bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.invalidateLocked(key.ID, Replaced, func(other *Version) bool { return other.usage.key == key })
	v.usage.key, v.usage.staged, v.usage.onDisk = key, staged, v.usage.onDisk || !staged
	if t.current[v.ID] = append(t.current[v.ID], v); staged {
		v.usage.holds++
	}
}

func (t *inUse) markOnDisk(v *Version) {
	t.mu.Lock()
	defer t.mu.Unlock()
	v.usage.onDisk = true
}

func (t *inUse) markCommitted(v *Version) {
	t.mu.Lock()
	defer t.mu.Unlock()
	v.usage.onDisk = true
	t.unstageLocked(v)
}

// markMemoryOnly notes that the disk refused v, and reports whether that is news. To stay within
// memory_size it gives up the oldest such Versions, though never the last, and returns their IDs.
func (t *inUse) markMemoryOnly(v *Version, retryAt time.Time) (first bool, dropped []atom.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !v.usage.staged {
		return false, nil
	}
	if first = v.usage.retryCommitAt.IsZero(); first {
		t.memoryOnly = append(t.memoryOnly, v)
		t.memory.reserve(footprint(v))
	}
	v.usage.retryCommitAt = retryAt
	for t.memory.overLimit() && len(t.memoryOnly) > 1 {
		oldest := t.memoryOnly[0]
		t.invalidateLocked(oldest.ID, Replaced, func(v *Version) bool { return v == oldest })
		dropped = append(dropped, oldest.ID)
	}
	return first, dropped
}

func footprint(v *Version) int64 { return atom.TotalSize(v.Files) + int64(len(v.Files))*itemOverhead }

// invalidate takes the matching Versions of an atom from the table. Those who hold one can still read it.
// matches is called with the table locked.
func (t *inUse) invalidate(id atom.ID, status Status, matches func(*Version) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.invalidateLocked(id, status, matches)
}

func (t *inUse) invalidateLocked(id atom.ID, status Status, matches func(*Version) bool) {
	for _, v := range slices.Clone(t.current[id]) {
		if matches(v) {
			v.usage.status = status
			t.unlistLocked(v)
			t.unstageLocked(v)
		}
	}
}

func (t *inUse) unstageLocked(v *Version) {
	if !v.usage.staged {
		return
	}
	if !v.usage.retryCommitAt.IsZero() {
		t.memoryOnly = slices.DeleteFunc(t.memoryOnly, func(other *Version) bool { return other == v })
		t.memory.reserve(-footprint(v))
	}
	v.usage.staged, v.usage.retryCommitAt = false, time.Time{}
	t.addHoldsLocked(v, -1)
}

// staged returns the keys of the Versions that are served but not committed.
func (t *inUse) staged() (keys []store.Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, versions := range t.current {
		for _, v := range versions {
			if v.usage.staged {
				keys = append(keys, v.usage.key)
			}
		}
	}
	return keys
}

// Unstored lists the atoms whose names are served, but have no entry yet.
func (a *Atoms) Unstored() (ids []atom.ID) {
	for _, key := range a.inUse.staged() {
		if key.IsName() {
			ids = append(ids, key.ID)
		}
	}
	return ids
}

// Held is the number of atoms of which someone holds a current Version.
func (a *Atoms) Held() int {
	a.inUse.mu.Lock()
	defer a.inUse.mu.Unlock()
	return len(a.inUse.current)
}
