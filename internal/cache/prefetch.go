package cache

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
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
	p := &prefetcher{Cache: c}
	byCatalog := map[string][]atom.ID{}
	for _, id := range c.Lock.IDs() {
		byCatalog[id.Catalog] = append(byCatalog[id.Catalog], id)
	}
	for _, ids := range byCatalog {
		p.running.Go(func() { p.fetchAll(ctx, ids) })
	}
	p.running.Wait()
}

// prefetcher is one run of Prefetch.
type prefetcher struct {
	*Cache
	running sync.WaitGroup
	held    atomic.Int64
}

// fetchAll is for the atoms of one catalog.
func (p *prefetcher) fetchAll(ctx context.Context, ids []atom.ID) {
	oneHasEnded, noteEnd := context.WithCancel(ctx)
	defer noteEnd()
	started := 0
	for _, id := range ids {
		if started == firstPrefetches {
			<-oneHasEnded.Done()
		}
		if ctx.Err() != nil {
			return
		} else if !p.worthPrefetching(id) {
			continue
		}
		releaseSlot, err := p.prefetchSlots.For(self.UID)(ctx)
		if err != nil {
			return
		}
		started++
		p.running.Go(func() { p.fetchOne(ctx, id, releaseSlot, noteEnd) })
	}
}

// fetchOne holds its slot until the atom is on disk.
func (p *prefetcher) fetchOne(ctx context.Context, id atom.ID, releaseSlot, noteEnd func()) {
	req := Request{Caller: self, Offline: p.Offline, Pin: p.Lock[id], job: p.Job != nil, prefetch: true}
	defer releaseSlot()
	version := p.prefetch(ctx, id, req)
	noteEnd()
	p.local.AwaitCommit(ctx, id)
	if p.held.Add(1) <= maxHeldAhead {
		time.AfterFunc(heldAheadFor, version.Release)
	} else {
		version.Release()
	}
}

// worthPrefetching goes by the record. The files are hashed when a reader first asks for them.
func (c *Cache) worthPrefetching(id atom.ID) bool {
	record, _ := c.local.Record(id)
	pin := c.Lock[id]
	if c.Job != nil && !record.Permanent && !c.hasCopy(id, pin.Files) {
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
func (c *Cache) prefetch(ctx context.Context, id atom.ID, req Request) *local.Version {
	version, err := c.lookup(ctx, id, req)
	if err == nil {
		version, err = c.checkLifecycleIfDue(ctx, version, req)
	}
	if err != nil && ctx.Err() == nil {
		c.Logger.Warn("a pinned atom could not be fetched ahead", "id", id.String(), "cause", err)
	}
	return version
}
