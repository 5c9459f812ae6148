package cache

import (
	"cmp"
	"math"
	"os"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/mirror"
)

// self is the caller of the cache's own work. Its user is none that exists, so it takes nobody's fetch slots.
var self = Caller{UID: math.MaxUint32, PID: uint32(os.Getpid())}

// news is the outcome of a lifecycle check: a manifest, a retirement, or neither.
type news struct {
	manifest   *atom.Manifest
	retirement string
	failed     bool
}

// behind runs a chore for an atom, unless it has one or too many are waiting. A later access starts it then.
func (c *Cache) behind(id atom.ID, chore func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.chores[id] || len(c.chores) >= maxChores {
		return
	}
	c.chores[id] = c.spawn(func() {
		if leave, err := c.choreSlots.enter(c.ctx); err == nil {
			chore()
			leave()
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.chores, id)
	})
}

func (c *Cache) refreshBehind(id atom.ID, a Access) {
	c.behind(id, func() {
		f := c.newFlight(id, Access{Caller: self, Offline: a.Offline, background: true})
		if f.run(); f.err != nil {
			c.Logger.Warn("the draft could not be refreshed", "id", id.String(), "cause", f.err)
		}
	})
}

func (c *Cache) checkBehind(id atom.ID, a Access) {
	c.behind(id, func() {
		if heard, ok := c.askLifecycle(id, a); ok {
			_ = c.locked(c.ctx, id, func() error { c.applyLifecycle(id, heard); return nil }) // fails only at shutdown
		}
	})
}

func (c *Cache) checkDue(e *Entry, a Access) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	next := e.nextCheck(a.Pin != nil)
	return !next.IsZero() && !c.now().Before(next)
}

// claimCheck reports whether a lifecycle check is due, and if so puts off the next one.
func (c *Cache) claimCheck(e *Entry, a Access) bool {
	if !c.checkDue(e, a) {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	e.checkAfter = c.now().Add(min(c.LifecycleCheck, maxValidity))
	return true
}

// askLifecycle reports false if there was no canonical source to ask.
func (c *Cache) askLifecycle(id atom.ID, a Access) (heard news, asked bool) {
	sources, scope := c.sources(id.Catalog), mirror.Scope{CanonicalOnly: true, Offline: a.Offline}
	if sources.Resting(scope) {
		return news{}, false
	}
	err := sources.Try(c.ctx, scope, func(source mirror.Source) (err error) {
		heard.manifest, err = source.Manifest(c.ctx, id)
		return err
	})
	switch kind := atom.KindOf(err); kind {
	case "":
		return heard, true
	case atom.Withdrawn:
		return news{retirement: atom.AsError(err).Message}, true
	default:
		c.Logger.Debug("lifecycle check failed", "id", id.String(), "cause", err)
		return news{failed: kind != atom.NotFound}, c.ctx.Err() == nil
	}
}

// applyLifecycle leaves the entry's files as they are, unless it is retired. The caller holds the atom's locks.
func (c *Cache) applyLifecycle(id atom.ID, heard news) {
	if heard.retirement != "" {
		c.retire(id, heard.retirement)
		return
	}
	e := c.load(id, false).entry
	if e == nil {
		return
	}
	defer e.Release()
	if m, record := heard.manifest, e.snapshot(); m != nil && record.Permanent && (m.Lifecycle == atom.Draft || m.ContentHash != record.ContentHash) {
		c.warn(id, Access{}, "its canonical source now has another hash or calls it a draft; the cached copy is served until it is purged")
	}
	c.updateRecord(e, func(record *policy.Record) {
		if heard.failed {
			record.CheckFailedAt = c.now()
			return
		}
		record.CheckedAt = c.now()
		if m := heard.manifest; m != nil && (m.Lifecycle.Superseded() || (m.Lifecycle.Released() && record.Permanent)) {
			record.Lifecycle, record.SupersededBy = m.Lifecycle, m.SupersededBy
		}
	})
}

// retire records a canonical source's word, then removes the files. The caller holds the atom's locks.
func (c *Cache) retire(id atom.ID, notice string) {
	before, _ := c.readRecord(id)
	record := policy.Record{Lifecycle: atom.Retired, Retirement: notice, CheckedAt: c.now(), Permanent: before.Permanent}
	if before.Permanent {
		record.Files, record.ContentHash = before.Files, before.ContentHash
	}
	save := func() error { return cmp.Or(c.store.WriteRecord(id, record), c.store.SyncRecord(id)) }
	err := save()
	_ = c.remove(id, withdrawn) // it is refused either way
	if err != nil {
		err = save() // a full disk may have room now
	}
	if err != nil {
		c.mu.Lock()
		c.retired[id] = record
		c.mu.Unlock()
		c.Logger.Warn("the retirement could not be recorded, and lasts only as long as this process", "id", id.String(), "cause", err)
	} else if before.Exists() {
		c.Logger.Warn("the atom was retired at its source, and is removed", "id", id.String())
	}
}
