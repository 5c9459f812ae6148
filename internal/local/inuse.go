package local

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/schedule"
)

// Status says whether an ID still stands for a Version.
type Status uint8

// A Version's status only ever moves down this list.
const (
	Current   Status = iota
	Outdated         // It was replaced, evicted or found damaged.
	Withdrawn        // It was purged or retired.
)

// place is where a Version's files are.
type place uint8

const (
	elsewhere place = iota // They are set aside in the work area, or nobody else knows of the Version.
	stored                 // They are the atom's entry in the store.
	unstored               // They are staged: the commit is yet to come, or has failed.
)

// usage is inUse's part of a Version.
type usage struct {
	holds         int
	status        Status
	place         place
	wasStored     bool
	retryCommitAt time.Time // It is zero unless the disk has refused the Version.
}

// inUse is the table of Versions that someone holds. It lets all users of an atom share one Version,
// and deletes the files of a replaced Version after its last Release.
//
// An atom can be in both maps at once: its old Version stays stored until the new one is committed.
type inUse struct {
	memory *memoryTier
	tasks  *schedule.Tasks

	mu         sync.Mutex // It guards the rest and every Version's usage, and is never held across I/O.
	stored     map[atom.ID]*Version
	unstored   map[atom.ID]*Version // The table has a hold of its own on these.
	memoryOnly []*Version           // The unstored Versions that the disk refused, oldest first.
}

func newInUse(memory *memoryTier, tasks *schedule.Tasks) *inUse {
	return &inUse{memory: memory, tasks: tasks, stored: map[atom.ID]*Version{}, unstored: map[atom.ID]*Version{}}
}

// hold returns the current Version of an atom, or nil.
func (t *inUse) hold(id atom.ID) *Version {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, v := range []*Version{t.unstored[id], t.stored[id]} {
		if v != nil && v.usage.status == Current {
			v.usage.holds++
			return v
		}
	}
	return nil
}

// holdStored returns the Version whose files are the atom's entry, current or not, or nil.
func (t *inUse) holdStored(id atom.ID) *Version {
	t.mu.Lock()
	defer t.mu.Unlock()
	v := t.stored[id]
	if v != nil {
		v.usage.holds++
	}
	return v
}

func (t *inUse) usageOf(v *Version) usage {
	t.mu.Lock()
	defer t.mu.Unlock()
	return v.usage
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
	if t.stored[v.ID] == v {
		delete(t.stored, v.ID)
	} else {
		t.tasks.Go(v.folder.Discard) // During a shutdown the files go with the work area instead.
	}
}

// addStaged makes a downloaded Version the current one, and gives the caller a hold on it.
func (t *inUse) addStaged(v *Version) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.invalidateLocked(v.ID, Outdated)
	v.usage = usage{holds: 2, place: unstored}
	t.unstored[v.ID] = v
}

// markStored notes that v's files are now the atom's entry.
func (t *inUse) markStored(v *Version) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.forgetStoredLocked(v.ID)
	t.stored[v.ID] = v
	t.dropUnstoredLocked(v)
	v.usage.place, v.usage.wasStored = stored, true
}

// forgetStored notes that the atom's entry has left its place.
func (t *inUse) forgetStored(id atom.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.forgetStoredLocked(id)
}

func (t *inUse) forgetStoredLocked(id atom.ID) {
	if old := t.stored[id]; old != nil {
		old.usage.place = elsewhere
		delete(t.stored, id)
	}
}

// markMemoryOnly notes that the disk refused v, and reports whether that is news. To stay within
// memory_size it gives up the oldest such Versions, though never the last, and returns their IDs.
func (t *inUse) markMemoryOnly(v *Version, retryAt time.Time) (first bool, dropped []atom.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if v.usage.place != unstored {
		return false, nil
	}
	if first = v.usage.retryCommitAt.IsZero(); first {
		t.memoryOnly = append(t.memoryOnly, v)
		t.memory.reserve(footprint(v))
	}
	v.usage.retryCommitAt = retryAt
	for t.memory.overLimit() && len(t.memoryOnly) > 1 {
		oldest := t.memoryOnly[0].ID
		t.invalidateLocked(oldest, Outdated)
		dropped = append(dropped, oldest)
	}
	return first, dropped
}

func footprint(v *Version) (size int64) {
	for _, file := range v.Files {
		size += file.Size + itemOverhead
	}
	return size
}

// invalidate makes an ID stand for none of the Versions in use. Those who hold one can still read it.
func (t *inUse) invalidate(id atom.ID, status Status) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.invalidateLocked(id, status)
}

func (t *inUse) invalidateLocked(id atom.ID, status Status) {
	if v := t.stored[id]; v != nil {
		v.usage.status = max(v.usage.status, status)
	}
	if v := t.unstored[id]; v != nil {
		v.usage.status = status
		t.dropUnstoredLocked(v)
	}
}

func (t *inUse) dropUnstoredLocked(v *Version) {
	if t.unstored[v.ID] != v {
		return
	}
	delete(t.unstored, v.ID)
	if !v.usage.retryCommitAt.IsZero() {
		t.memoryOnly = slices.DeleteFunc(t.memoryOnly, func(other *Version) bool { return other == v })
		t.memory.reserve(-footprint(v))
	}
	v.usage.place, v.usage.retryCommitAt = elsewhere, time.Time{}
	t.addHoldsLocked(v, -1)
}

// Unstored lists the atoms that are served but not on disk.
func (a *Atoms) Unstored() []atom.ID {
	a.inUse.mu.Lock()
	defer a.inUse.mu.Unlock()
	return slices.Collect(maps.Keys(a.inUse.unstored))
}

// Held is the number of current Versions that someone holds.
func (a *Atoms) Held() int {
	a.inUse.mu.Lock()
	defer a.inUse.mu.Unlock()
	return len(a.inUse.stored) + len(a.inUse.unstored)
}
