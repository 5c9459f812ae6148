package cache

import (
	"maps"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// honourFor is long enough for a job to read what it has fetched.
const honourFor = time.Hour

// honour is a command's pin, which readers of a mount without a lock file get for a while.
// Without it, the first read of a path that `fetch --lock` printed could replace an expired draft.
type honour struct {
	pin   verify.Pin
	until time.Time
}

// Honour keeps an entry from expiry and eviction for an hour, unless a command replaces or purges it.
func (e *Entry) Honour() {
	c := e.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.standing == current {
		c.honoured[e.id] = honour{e.files, c.now().Add(honourFor)}
	}
}

// pinOf returns the pin that holds for readers of the mount, if any. It is called with c.mu held.
func (c *Cache) pinOf(id atom.ID) verify.Pin {
	if c.Lock != nil {
		return c.Lock[id]
	} else if h := c.honoured[id]; c.now().Before(h.until) {
		return h.pin
	}
	return nil
}

func (c *Cache) isPinned(id atom.ID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pinOf(id) != nil || c.shielded[id] > 0
}

// Shield keeps atoms from eviction until the function that it returns is called.
func (c *Cache) Shield(ids []atom.ID) (lift func()) {
	add := func(n int) {
		c.mu.Lock()
		defer c.mu.Unlock()
		maps.DeleteFunc(c.honoured, func(_ atom.ID, h honour) bool { return c.now().After(h.until) })
		for _, id := range ids {
			if c.shielded[id] += n; c.shielded[id] == 0 {
				delete(c.shielded, id)
			}
		}
	}
	add(1)
	return func() { add(-1) }
}
