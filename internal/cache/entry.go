package cache

import (
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/store"
	"github.com/atomcache/atomcache/verify"
)

// standing is whether an Entry is still what its ID stands for.
type standing uint8

const (
	current   standing = iota
	outdated           // replaced, evicted or found damaged
	withdrawn          // purged or retired
)

// Entry is one verified version of an atom. Its bytes never change, and stay readable until
// its last Release, even if the atom is replaced or purged meanwhile.
type Entry struct {
	cache   *Cache
	id      atom.ID
	folder  *store.Folder
	files   []atom.File
	scheme  verify.Scheme
	signers []string // IDs of the trusted keys that signed it
	// unsignedDraft goes by the manifest; the record's lifecycle may be newer.
	unsignedDraft bool

	// Guarded by cache.mu.
	record     policy.Record
	holds      int
	standing   standing
	volatile   bool      // the disk refused it
	storeAfter time.Time // when to offer it to the disk again
	servedAt   time.Time
	staleUntil time.Time
	checkAfter time.Time // no lifecycle check before this
}

// Files describes the atom's files, sorted by name. The caller must not change them.
func (e *Entry) Files() []atom.File { return e.files }

// CachedAt is when these bytes arrived.
func (e *Entry) CachedAt() time.Time { return e.snapshot().CachedAt }

// Outdated reports whether the ID no longer stands for this Entry.
func (e *Entry) Outdated() bool { return e.currentStanding() != current }

// Withdrawn reports whether the atom was purged or retired, and not merely replaced.
func (e *Entry) Withdrawn() bool { return e.currentStanding() == withdrawn }

// Attributes describe the atom, by name.
func (e *Entry) Attributes() map[string]string {
	record := e.snapshot()
	return map[string]string{
		"lifecycle":    string(record.Lifecycle),
		"content_hash": record.ContentHash,
		"source":       e.cache.sourceName(e.id, record.Source),
		"cached_at":    record.CachedAt.Format(time.RFC3339),
		"verification": verification(e.scheme),
	}
}

// Release ends one hold, such as Get gave. It does not block.
func (e *Entry) Release() {
	e.cache.mu.Lock()
	defer e.cache.mu.Unlock()
	e.release()
}

func (e *Entry) release() {
	c := e.cache
	if e.holds--; e.holds > 0 {
		return
	}
	if c.stored[e.id] == e {
		delete(c.stored, e.id)
	} else {
		c.spawn(e.folder.Discard) // else the files go when the store closes
	}
}

func (e *Entry) snapshot() policy.Record {
	e.cache.mu.Lock()
	defer e.cache.mu.Unlock()
	return e.record
}

func (e *Entry) currentStanding() standing {
	e.cache.mu.Lock()
	defer e.cache.mu.Unlock()
	return e.standing
}

func (e *Entry) untouched() bool {
	for _, file := range e.files {
		if !e.folder.Untouched(file.Name) {
			return false
		}
	}
	return true
}

// holdCurrent returns the Entry that id stands for, with a hold, if one is in use.
func (c *Cache) holdCurrent(id atom.ID) *Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range []*Entry{c.unstored[id], c.stored[id]} {
		if e != nil && e.standing == current {
			e.holds++
			return e
		}
	}
	return nil
}

// demote takes id away from the entries in use. It is called with c.mu held.
func (c *Cache) demote(id atom.ID, to standing) {
	if e := c.stored[id]; e != nil {
		e.standing = max(e.standing, to)
	}
	if e := c.unstored[id]; e != nil {
		e.standing = to
		c.leaveMemory(e)
	}
}

// displace runs move, which takes the entry for id from its place in the store, and keeps
// its files readable for those who hold them. The caller holds the atom's locks.
func (c *Cache) displace(id atom.ID, move func(old *store.Folder) error) error {
	c.mu.Lock()
	old := c.stored[id]
	if old == nil {
		c.mu.Unlock()
		return move(nil)
	}
	old.holds++
	c.mu.Unlock()
	defer old.Release()
	if err := move(old.folder); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.stored, id)
	return nil
}
