package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// Caller is who asks. Fetches are bounded for each user.
type Caller struct{ UID, PID uint32 }

func (c Caller) String() string { return fmt.Sprintf("uid %d, pid %d", c.UID, c.PID) }

// Access says how an atom is wanted.
type Access struct {
	Caller  Caller
	Refresh bool // ask the sources now
	Offline bool
	Pin     verify.Pin
	// Thorough is for callers that will read plain files: the entry is hashed anew, a due lifecycle
	// check comes first, and Get returns only when the atom is on disk.
	Thorough bool
	Warn     func(string) // hears the warnings that are logged; may be nil

	background bool // a refresh that nobody waits for
}

// miss is a remembered "not found".
type miss struct {
	err   error
	until time.Time
}

// Get returns a verified atom, fetching it if need be. The caller must Release it.
// When ctx ends Get stops waiting, but a download that has begun goes on.
func (c *Cache) Get(ctx context.Context, id atom.ID, a Access) (*Entry, error) {
	started := time.Now()
	a, err := c.admit(id, a)
	if err != nil {
		return nil, c.refuse(id, a, err)
	}
	if e := c.holdCurrent(id); e != nil {
		if !a.Thorough && !c.storeDue(e) && e.untouched() && c.servable(e, a) {
			c.count(true, started)
			return c.serve(e, a), nil
		}
		defer e.Release()
	}
	e, err := c.join(ctx, id, a)
	if err == nil {
		return c.serve(e, a), nil
	} else if errors.Is(err, errLeft) {
		return nil, ctx.Err()
	}
	return nil, c.refuse(id, a, err)
}

// admit adds the cache's own restrictions to a, and refuses what needs no look at the atom.
func (c *Cache) admit(id atom.ID, a Access) (Access, error) {
	a.Offline = a.Offline || c.Offline
	if c.Lock != nil {
		pin, pinned := c.Lock[id]
		if !pinned {
			return a, atom.Errorf(atom.NotPinned, "not in the mount's lock file; add it with `atoms cache lock`, and mount again")
		}
		if a.Pin != nil && !slices.Equal(a.Pin, pin) {
			return a, atom.Errorf(atom.PinMismatch, "the mount's lock file pins other content (%s); mount with this lock file",
				a.Pin.Difference(pin))
		}
		a.Pin = pin
	} else if !a.Thorough && a.Pin == nil {
		c.mu.Lock()
		a.Pin = c.pinOf(id)
		c.mu.Unlock()
	}
	return a, c.checkCatalog(id.Catalog)
}

func (c *Cache) checkCatalog(catalog string) error {
	if c.HasCatalog(catalog) {
		return nil
	}
	return atom.Errorf(atom.NotFound, "there is no catalog %q; check its spelling, or add a [[source]] for it to the config", catalog)
}

// servable reports whether e can be served without asking a source first.
func (c *Cache) servable(e *Entry, a Access) bool {
	if a.Refresh || c.objection(e, a.Pin) != nil {
		return false
	}
	if !c.expired(e.snapshot(), a.Pin != nil) {
		return true
	}
	if !c.staleAllowed() || a.background {
		return false
	}
	if c.sources(e.id.Catalog).Resting(mirror.Scope{Offline: a.Offline}) {
		return true
	}
	// A command must not report, or pin, files that are about to be replaced.
	if c.Stale != StaleWhileRefreshing || a.Thorough {
		return false
	}
	c.refreshBehind(e.id, a)
	return true
}

// serve does what every successful access does.
func (c *Cache) serve(e *Entry, a Access) *Entry {
	now := c.now()
	c.mu.Lock()
	record, onDisk := e.record, c.stored[e.id] == e
	e.servedAt = now
	stale := c.staleAllowed() && c.expired(record, a.Pin != nil)
	if stale && c.Offline {
		e.staleUntil = now.Add(maxValidity)
	} else if stale {
		e.staleUntil = now.Add(staleValidity)
	}
	c.mu.Unlock()
	if onDisk {
		c.store.Touch(e.id, now)
	}
	if stale {
		c.warn(e.id, a, "serving a stale draft, last confirmed at "+record.ValidatedAt.Format(time.RFC3339))
	}
	if record.Lifecycle.Superseded() {
		c.warn(e.id, a, fmt.Sprintf("the atom is %s; superseded by %s", record.Lifecycle, cmp.Or(record.SupersededBy, "nothing yet")))
	}
	if e.scheme == verify.Mismatched {
		c.warn(e.id, a, "the draft does not match its content_hash; served because of accept_mismatched_drafts")
	}
	if !a.Thorough && c.claimCheck(e, a) {
		c.checkBehind(e.id, a)
	}
	return e
}

// warn tells the caller each time, and the log once a day.
func (c *Cache) warn(id atom.ID, a Access, message string) {
	text := id.String() + ": " + message
	if a.Warn != nil {
		a.Warn(text)
	}
	if last, ok := c.warned.GetIfPresent(text); !ok || c.now().Sub(last) > 24*time.Hour {
		c.warned.Set(text, c.now())
		c.Logger.Warn(message, "id", id.String())
	}
}
