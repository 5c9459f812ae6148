package cache

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/mirror"
)

// Prefetch gets the atoms of the lock file ahead of their readers, and returns when it has tried each or ctx ends.
// It uses fetch slots of its own, so a reader's atom never waits in line behind the others.
func (c *Cache) Prefetch(ctx context.Context) {
	var group errgroup.Group
	group.SetLimit(fetchesPerUser)
	for _, id := range c.Lock.IDs() {
		if ctx.Err() != nil {
			break
		}
		if c.worthPrefetching(id) {
			group.Go(func() error { c.prefetch(ctx, id); return nil })
		}
	}
	_ = group.Wait() // Each failure is logged.
}

// worthPrefetching goes by the record. The files are hashed when a reader first asks for them.
func (c *Cache) worthPrefetching(id atom.ID) bool {
	record, _ := c.local.Record(id)
	pinned := c.Lock[id].Files
	stored := c.Listing.Has(id) && slices.Equal(record.Files, pinned)
	switch {
	case c.Job != nil && !record.Permanent:
		return !c.hasCopy(pinned) // Until there is one, another process could take the draft away.
	case stored:
		return false
	}
	return !c.catalogs.sources(id.Catalog).Resting(mirror.Scope{Offline: c.Offline})
}

// prefetch does not count a failure as a refusal, since nobody may ever ask for the atom.
func (c *Cache) prefetch(ctx context.Context, id atom.ID) {
	version, err := c.lookup(ctx, id, Request{Caller: self, Offline: c.Offline, Pin: c.Lock[id]})
	version.Release()
	if err != nil && ctx.Err() == nil {
		c.Logger.Warn("a pinned atom could not be fetched ahead", "id", id.String(), "cause", err)
	}
}
