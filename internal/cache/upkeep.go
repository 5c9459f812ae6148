package cache

import (
	"context"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/store"
)

// Upkeep is what commands do to the cache besides looking atoms up: purge, prune, evict and verify.
type Upkeep struct{ cache *Cache }

// CheckRoot refuses a root that holds things which are no cache. A deep check looks into every class.
func (u *Upkeep) CheckRoot(deep bool) error { return u.cache.disk.Check(deep) }

// Purge removes an atom and all that is known of it. It reports whether there was an entry.
func (u *Upkeep) Purge(ctx context.Context, id atom.ID) (existed bool, err error) {
	c := u.cache
	err = c.local.WithLock(ctx, id, func() error {
		existed = c.Listing.IsCached(id) || len(c.disk.Pins(id)) > 0
		c.expiries.forget(id)
		c.notFound.Invalidate(store.Name(id))
		c.notFound.Invalidate(local.Ref{ID: id, Pin: c.Lock[id]}.Key())
		c.refusals.forget(id)
		return c.local.Purge(id)
	})
	return existed, err
}

// Clear follows the purge of every known atom, and removes what is left.
func (u *Upkeep) Clear() error {
	u.cache.notFound.InvalidateAll()
	if err := u.cache.disk.ClearSnapshots(); err != nil {
		return err
	}
	return u.cache.disk.Clear()
}

// Pruned counts what Prune removed.
type Pruned struct {
	Debris    int `json:"debris"`
	Records   int `json:"records"`
	Evicted   int `json:"evicted"`
	Snapshots int `json:"snapshots,omitempty"`
	Pinned    int `json:"pinned,omitempty"` // content that was kept for a pin
}

// Prune removes the debris of crashes, what no live job or mount needs besides the entries, and what is beyond max_size.
func (u *Upkeep) Prune(ctx context.Context) (pruned Pruned, err error) {
	pruned.Debris = u.cache.disk.Sweep() + u.cache.disk.Collect()
	if pruned.Pinned, err = u.prunePins(); err != nil {
		return pruned, err
	}
	if pruned.Records, err = u.pruneRecords(ctx); err != nil {
		return pruned, err
	}
	if pruned.Snapshots, err = u.pruneSnapshots(); err != nil {
		return pruned, err
	}
	pruned.Evicted, err = u.Trim(ctx, true)
	return pruned, err
}

func (u *Upkeep) prunePins() (removed int, err error) {
	pins, err := u.cache.disk.AllPins()
	pins = slices.DeleteFunc(pins, u.cache.disk.PinnedNow())
	for i := 0; i < len(pins) && err == nil; i++ {
		if isPinned := u.cache.disk.PinnedNow(); isPinned(pins[i]) { // A job may have begun since the last one.
			continue
		}
		if err = u.cache.local.Unpin(pins[i]); err == nil {
			removed++
		}
	}
	return removed, err
}

func (u *Upkeep) pruneRecords(ctx context.Context) (removed int, err error) {
	recorded, err := u.cache.disk.Recorded()
	if err != nil {
		return 0, err
	}
	for _, id := range recorded {
		if u.cache.disk.Has(id.String()) {
			continue
		}
		err := u.cache.local.WithLock(ctx, id, func() error {
			record, err := u.cache.disk.ReadRecord(store.Name(id))
			if err != nil || record.Lasting() || u.cache.disk.Has(id.String()) {
				return err
			}
			removed++
			return u.cache.disk.DeleteRecord(store.Name(id))
		})
		if err != nil {
			return removed, err
		}
	}
	return removed, nil
}

// pruneSnapshots keeps the latest snapshot or index of each configured source. The others are of a source that
// is no longer configured, or of a commit that was fetched for a pin.
func (u *Upkeep) pruneSnapshots() (removed int, err error) {
	wanted := map[string]bool{}
	for catalog, sources := range u.cache.Sources {
		wanted[u.cache.Listing.indexKey(catalog)] = true
		for _, source := range sources {
			wanted[source.SnapshotKey()] = true
		}
	}
	for _, snapshot := range u.cache.disk.Snapshots() {
		if wanted[snapshot.Key] {
			continue
		}
		if gone, err := u.cache.disk.RemoveUnusedSnapshot(snapshot.Key); err != nil {
			return removed, err
		} else if gone {
			removed++
		}
	}
	return removed, nil
}

// Trim enforces max_size now, and returns the number of atoms evicted.
// If it is to recount, it first walks the store for what other processes have added.
func (u *Upkeep) Trim(ctx context.Context, recount bool) (int, error) {
	u.cache.Settle(ctx)
	return u.cache.local.Evictor.Trim(recount)
}

// TrimIfGrown is Trim for the end of a job, beside which others may have been filling the same root.
// The job's pins are spared no longer.
func (u *Upkeep) TrimIfGrown(ctx context.Context) {
	if u.cache.Settle(ctx); u.cache.local.Evictor.HasSeenArrivals() {
		u.cache.endLease()
		_, _ = u.Trim(ctx, true) // The next arrival tries again.
	}
}

// Flush makes it outlast a power cut that atoms are stored, or are not, before a command reports that.
func (u *Upkeep) Flush(ids ...atom.ID) error {
	var keys []store.Key
	for _, id := range ids {
		if keys = append(keys, store.Name(id)); u.cache.Lock != nil { // Its pin may have no entry.
			keys = append(keys, u.cache.disk.Pins(id)...)
		}
	}
	return u.cache.disk.Flush(keys)
}
