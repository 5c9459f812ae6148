package cache

import (
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/store"
)

const storeRetry = 10 * time.Second

// commit puts f.entry on disk, if it is not there and the flight holds the locks to do so.
func (f *flight) commit() error {
	e := f.entry
	if !f.writing || !f.isUnstored(e) {
		return nil
	}
	record := e.snapshot()
	err := f.displace(f.id, func(old *store.Folder) error { return f.store.Commit(f.id, e.folder, record, old) })
	if err != nil {
		f.keepInMemory(e, err)
		return err
	}
	f.mu.Lock()
	f.stored[f.id] = e
	f.leaveMemory(e)
	f.mu.Unlock()
	f.store.Touch(f.id, f.now())
	f.makeRoom(f.id, record.Size())
	return nil
}

func (c *Cache) isUnstored(e *Entry) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.unstored[e.id] == e
}

// storeDue reports whether it is time to offer the disk an entry that it refused.
func (c *Cache) storeDue(e *Entry) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return e.volatile && !c.now().Before(e.storeAfter)
}

// keepInMemory holds an entry that the disk refused, and lets go of the oldest such beyond memory_size.
func (c *Cache) keepInMemory(e *Entry, cause error) {
	c.mu.Lock()
	first := !e.volatile && c.unstored[e.id] == e
	e.storeAfter = c.now().Add(storeRetry)
	if first {
		e.volatile, c.volatile = true, append(c.volatile, e)
		c.memory.lend(e.footprint())
	}
	var dropped []atom.ID
	for c.memory.overdrawn() && len(c.volatile) > 1 {
		id := c.volatile[0].id
		c.demote(id, outdated)
		dropped = append(dropped, id)
	}
	c.mu.Unlock()
	if first {
		c.Logger.Warn("the atom could not be stored, and is served from memory", "id", e.id.String(), "cause", cause)
	}
	for _, id := range dropped {
		c.Changed(id)
	}
}

// leaveMemory takes e from c.unstored. It is called with c.mu held.
func (c *Cache) leaveMemory(e *Entry) {
	if c.unstored[e.id] != e {
		return
	}
	delete(c.unstored, e.id)
	if e.volatile {
		e.volatile, c.volatile = false, slices.DeleteFunc(c.volatile, func(other *Entry) bool { return other == e })
		c.memory.lend(-e.footprint())
	}
	e.release()
}

func (e *Entry) footprint() int64 { return e.record.Size() + int64(len(e.files))*itemOverhead }
