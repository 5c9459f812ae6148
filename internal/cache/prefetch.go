package cache

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

const (
	// A job reads its pins soon, so the first of them stay in use for a while, and need not be loaded and hashed again.
	maxHeldAhead = 1000
	heldAheadFor = time.Minute
)

// prefetcher is a user of its own, so a reader's atom does not wait for a slot behind the others.
var prefetcher = Caller{UID: self.UID - 1, PID: self.PID}

// ByCommit returns ids in the order in which to fetch them, so that each commit's snapshot is read once. Not all need a pin.
func ByCommit(ids []atom.ID, pins verify.LockFile) []atom.ID {
	commit := func(id atom.ID) string { return cmp.Or(pins[id], &verify.Pinned{}).Commit }
	return slices.SortedStableFunc(slices.Values(ids), func(a, b atom.ID) int { return cmp.Compare(commit(a), commit(b)) })
}

// Prefetch gets the atoms of the lock file ahead of their readers, and returns when it has tried each or ctx ends.
func (c *Cache) Prefetch(ctx context.Context) {
	byCatalog := map[string][]atom.ID{}
	for _, id := range ByCommit(c.pinned, c.Lock) {
		byCatalog[id.Catalog] = append(byCatalog[id.Catalog], id)
	}
	var catalogs sync.WaitGroup
	var held atomic.Int64
	for _, ids := range byCatalog {
		catalogs.Go(func() { c.prefetchCatalog(ctx, ids, &held) })
	}
	catalogs.Wait()
	c.Settle(ctx)
}

// prefetchCatalog takes only its share of the quota, so that a silent source holds up no other catalog.
func (c *Cache) prefetchCatalog(ctx context.Context, ids []atom.ID, held *atomic.Int64) {
	var fetches errgroup.Group
	fetches.SetLimit(max(quota()*len(ids)/len(c.pinned), 1))
	for _, id := range ids { // Looking at stored pins in parallel would take the cores from a job that is starting.
		if ctx.Err() != nil || !c.worthPrefetching(id) {
			continue
		}
		fetches.Go(func() error {
			if version := c.prefetch(ctx, id); held.Add(1) <= maxHeldAhead {
				time.AfterFunc(heldAheadFor, version.Release)
			} else {
				version.Release()
			}
			return nil
		})
	}
	_ = fetches.Wait() // Each failure is logged.
}

// worthPrefetching goes by the records. The files are hashed when a reader first asks for them.
func (c *Cache) worthPrefetching(id atom.ID) bool {
	ref := local.Ref{ID: id, Pin: c.Lock[id]}
	name, _ := c.local.Record(id)
	stored := c.local.StoredRecord(ref, name)
	switch {
	case !stored.Exists() && policy.MayMeet(ref.Pin, name) && c.Listing.Has(id):
		return true // Until the draft is content too, it would not outlast its name and this job.
	case c.catalogs.sources(id.Catalog).Resting(mirror.Scope{Offline: c.Offline}):
		return false
	}
	return !stored.Exists() || c.Rules.CheckDue(policy.State{Record: stored, Copy: &policy.Copy{}}, policy.Terms{Pin: ref.Pin}, c.Now())
}

// prefetch returns nil after a failure. That is no refusal, since nobody may ever ask for the atom.
func (c *Cache) prefetch(ctx context.Context, id atom.ID) *local.Version {
	req := c.complete(id, Request{Caller: prefetcher, Pin: c.Lock[id]})
	version, err := c.lookup(ctx, id, req)
	if err == nil {
		version, err = c.checkLifecycleIfDue(ctx, version, req)
	}
	if err != nil && ctx.Err() == nil {
		c.Logger.Warn("a pinned atom could not be fetched ahead", "id", id.String(), "cause", err)
	}
	return version
}

// awaited counts the callers who are waiting for each atom.
type awaited struct {
	mu      sync.Mutex
	callers map[atom.ID]int
}

func (a *awaited) add(id atom.ID, count int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.callers[id] += count; a.callers[id] == 0 {
		delete(a.callers, id)
	}
}

func (a *awaited) has(id atom.ID) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.callers[id] > 0
}

// prioritize has the cache's own work on an atom give way to other requests, until a caller comes to wait for that atom.
func (a *awaited) prioritize(ctx context.Context, id atom.ID, req admitted) context.Context {
	if req.hasCaller() {
		return ctx
	}
	return fetch.WithLowPriority(ctx, func() bool { return !a.has(id) })
}
