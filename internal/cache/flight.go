package cache

import (
	"context"
	"errors"
	"time"

	"github.com/atomcache/atomcache/atom"
)

var (
	errLeft   = errors.New("the caller stopped waiting")
	errClosed = atom.Errorf(atom.Unreachable, "the cache is shutting down; try again")
)

// flightKey holds all that makes two accesses different.
type flightKey struct {
	id                         atom.ID
	pin                        atom.Digest
	refresh, offline, thorough bool
}

// flight resolves one atom for all who wait for it.
type flight struct {
	*Cache
	key    flightKey
	id     atom.ID
	access Access
	wanted context.Context // ends if every caller leaves while the flight is queued
	cancel context.CancelFunc
	done   chan struct{}

	// Guarded by Cache.mu.
	waiters   int
	callers   map[Caller]bool
	queued    bool
	overQuota bool // it waits for a slot of its first caller, which other users need not
	landed    bool

	// The flight's own until done is closed.
	finding
	unlocks  []func()
	writing  bool // it holds the store's lock
	asked    bool // a source was asked
	result   *Entry
	err      error
	warnings []string
}

func (c *Cache) newFlight(id atom.ID, a Access) *flight {
	f := &flight{Cache: c, id: id, access: a, done: make(chan struct{}), callers: map[Caller]bool{}}
	f.wanted, f.cancel = context.WithCancel(c.ctx)
	return f
}

func (c *Cache) join(ctx context.Context, id atom.ID, a Access) (*Entry, error) {
	key := flightKey{id: id, refresh: a.Refresh, offline: a.Offline, thorough: a.Thorough}
	if a.Pin != nil {
		key.pin = a.Pin.Digest()
	}
	c.mu.Lock()
	f := c.flights[key]
	if f == nil || (f.overQuota && f.access.Caller.UID != a.Caller.UID) {
		f = c.newFlight(id, a)
		if f.key = key; !c.spawn(f.run) {
			c.mu.Unlock()
			f.cancel()
			return nil, errClosed
		}
		c.flights[key] = f
	} else if !f.callers[a.Caller] {
		c.tally.shared.Add(1)
	}
	f.callers[a.Caller] = true
	f.waiters++
	c.mu.Unlock()

	select {
	case <-f.done:
	case <-ctx.Done():
		if f.leave() {
			return nil, errLeft
		}
	}
	if a.Warn != nil {
		for _, warning := range f.warnings {
			a.Warn(warning)
		}
	}
	return f.result, f.err
}

// leave reports false if the answer has come after all.
func (f *flight) leave() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.landed {
		f.waiters--
		f.dropIfUnwanted()
	}
	return !f.landed
}

// dropIfUnwanted keeps the queue from filling with atoms that nobody waits for any more.
func (f *flight) dropIfUnwanted() {
	if f.queued && f.waiters == 0 && !f.access.background {
		f.unlist()
		f.cancel()
	}
}

func (f *flight) unlist() {
	if f.flights[f.key] == f {
		delete(f.flights, f.key)
	}
}

func (f *flight) run() {
	started := time.Now()
	err := f.resolve()
	if err == nil && f.access.Thorough {
		err = f.commit()
	}
	if err != nil && f.ctx.Err() == nil && (f.asked || atom.KindOf(err) == atom.BadSignature) {
		f.saveRefusal(f.id, f.access, err)
	}
	if !f.access.background && (err == nil || f.asked) {
		f.count(!f.asked, started)
	}
	f.land(err)
	if err == nil && !f.access.Thorough {
		_ = f.commit() // the atom is served from memory, and the failure logged
	}
	if f.entry != nil {
		f.entry.Release()
	}
	f.unlock()
	f.cancel()
}

func (f *flight) land(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err = err; err == nil {
		f.result = f.entry
		f.result.holds += f.waiters
	}
	f.unlist()
	f.landed = true
	close(f.done)
}
