package cache

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/local"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/mirror"
)

const (
	// maxPrefetches at a time hide the network's latency. Of a catalog, only firstPrefetches run until one has ended, since
	// more would each search for the source's layout, or open a connection although one might carry them all.
	maxPrefetches   = 96
	firstPrefetches = 8

	// A job reads its pins soon, so the first of them stay in use for a while, and need not be loaded and hashed again.
	maxHeldAhead = 1000
	heldAheadFor = time.Minute
)

// Prefetch gets the atoms of the lock file ahead of their readers, and returns when it has tried each or ctx ends.
// It uses fetch slots of its own, so a reader's atom does not wait for a slot behind the others.
func (c *Cache) Prefetch(ctx context.Context) {
	byCatalog := map[string][]atom.ID{}
	for _, id := range c.Lock.IDs() {
		byCatalog[id.Catalog] = append(byCatalog[id.Catalog], id)
	}
	var catalogs sync.WaitGroup
	for _, ids := range byCatalog {
		catalogs.Go(func() { c.prefetchCatalog(ctx, ids, maxHeldAhead*len(ids)/len(c.Lock)) })
	}
	catalogs.Wait()
}

// prefetchCatalog keeps the first toHold atoms in use.
func (c *Cache) prefetchCatalog(ctx context.Context, ids []atom.ID, toHold int) {
	var running sync.WaitGroup
	defer running.Wait()
	oneHasEnded, noteEnd := context.WithCancel(ctx)
	defer noteEnd()
	started := 0
	for i, id := range ids {
		if started == firstPrefetches {
			<-oneHasEnded.Done()
		}
		if ctx.Err() != nil {
			return
		} else if !c.worthPrefetching(id) {
			continue
		}
		releaseSlot, err := c.prefetchSlots.For(self.UID)(ctx)
		if err != nil {
			return
		}
		started++
		running.Go(func() {
			defer releaseSlot()
			version := c.prefetch(ctx, id)
			noteEnd()
			c.local.AwaitCommit(ctx, id) // The slots also bound the atoms that wait for the disk.
			if i < toHold {
				time.AfterFunc(heldAheadFor, version.Release)
			} else {
				version.Release()
			}
		})
	}
}

// worthPrefetching goes by the record. The files are hashed when a reader first asks for them.
func (c *Cache) worthPrefetching(id atom.ID) bool {
	record, _ := c.local.Record(id)
	pin := c.Lock[id]
	if c.Job != nil && !record.Permanent && !c.hasCopy(pin.Files) {
		return true // Until there is a copy, another process could take the draft away.
	}
	if c.catalogs.sources(id.Catalog).Resting(mirror.Scope{Offline: c.Offline}) {
		return false
	}
	stored := slices.Equal(record.Files, pin.Files) && c.Listing.Has(id)
	state := policy.State{Record: record, Copy: &policy.Copy{}}
	return !stored || c.Rules.CheckDue(state, policy.Request{Pin: pin}, c.Now())
}

// prefetch returns nil after a failure. That is no refusal, since nobody may ever ask for the atom.
func (c *Cache) prefetch(ctx context.Context, id atom.ID) *local.Version {
	req := Request{Caller: self, Offline: c.Offline, Pin: c.Lock[id], job: c.Job != nil, prefetch: true}
	version, err := c.lookup(ctx, id, req)
	if err == nil {
		version, err = c.checkLifecycleIfDue(ctx, version, req)
	}
	if err != nil && ctx.Err() == nil {
		c.Logger.Warn("a pinned atom could not be fetched ahead", "id", id.String(), "cause", err)
	}
	return version
}
