package cache

import (
	"context"
	"maps"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/store"
)

// locked runs do with both of an atom's locks.
func (c *Cache) locked(ctx context.Context, id atom.ID, do func() error) error {
	leave, err := c.atomLocks.enter(ctx, id)
	if err != nil {
		return err
	}
	defer leave()
	unlock, err := c.store.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	return do()
}

// remove takes away an atom's entry and leaves its record. The caller holds the atom's locks.
func (c *Cache) remove(id atom.ID, to standing) error {
	c.mu.Lock()
	c.demote(id, to)
	c.mu.Unlock()
	defer c.Changed(id)
	err := c.displace(id, func(old *store.Folder) error { return c.store.Remove(id, old) })
	if err == nil {
		c.ledger.note(id, 0)
	}
	return err
}

// discard removes an entry that may be fetched again. Its hash, if permanent, and any retirement are remembered.
func (c *Cache) discard(id atom.ID) error {
	record, err := c.readRecord(id)
	if err != nil {
		return err
	}
	if record.Lasting() {
		_ = c.store.SyncRecord(id) // a disk that cannot sync needs the room all the more
	}
	if err := c.remove(id, outdated); err != nil || record.Lasting() {
		return err
	}
	return c.store.DeleteRecord(id)
}

func (c *Cache) purgeCorrupt(id atom.ID, damage error) {
	c.Logger.Warn("the cached entry is corrupt; it is purged and fetched again", "id", id.String(), "cause", damage)
	_ = c.discard(id) // on a read-only disk, the new copy is served from memory
}

// Purge removes an atom and all that is known of it. It reports whether there was an entry.
func (c *Cache) Purge(ctx context.Context, id atom.ID) (existed bool, err error) {
	err = c.locked(ctx, id, func() error {
		c.mu.Lock()
		existed = c.unstored[id] != nil
		delete(c.retired, id)
		delete(c.honoured, id)
		c.mu.Unlock()
		existed = existed || c.store.Has(id.String())
		c.notFound.Invalidate(id)
		c.dropRefusal(id)
		if err := c.remove(id, withdrawn); err != nil {
			return err
		}
		return c.store.DeleteRecord(id)
	})
	return existed, err
}

// Known lists every atom that has an entry or a record, sorted.
func (c *Cache) Known() ([]atom.ID, error) {
	cached, err := c.Cached()
	if err != nil {
		return nil, err
	}
	recorded, err := c.store.Recorded()
	c.mu.Lock()
	defer c.mu.Unlock()
	return sortedIDs(cached, recorded, slices.Collect(maps.Keys(c.retired))), err
}

// Clear follows the purge of every Known atom, and removes what is left.
func (c *Cache) Clear() error {
	c.notFound.InvalidateAll()
	return c.store.Clear()
}

// CheckRoot refuses a root that holds things which are no cache.
func (c *Cache) CheckRoot(thorough bool) error { return c.store.Check(thorough) }

// Pruned counts what Prune removed.
type Pruned struct {
	Debris  int `json:"debris"`
	Records int `json:"records"`
	Evicted int `json:"evicted"`
}

// Prune removes the debris of crashes, records that serve no purpose, and entries beyond max_size.
func (c *Cache) Prune(ctx context.Context) (pruned Pruned, err error) {
	pruned.Debris = c.store.Sweep()
	recorded, err := c.store.Recorded()
	if err != nil {
		return pruned, err
	}
	for _, id := range recorded {
		if c.store.Has(id.String()) {
			continue
		}
		err := c.locked(ctx, id, func() error {
			record, err := c.store.ReadRecord(id)
			if err != nil || record.Lasting() || c.store.Has(id.String()) {
				return err
			}
			pruned.Records++
			return c.store.DeleteRecord(id)
		})
		if err != nil {
			return pruned, err
		}
	}
	pruned.Evicted, err = c.Trim(ctx, true)
	return pruned, err
}

func sortedIDs(lists ...[]atom.ID) []atom.ID {
	ids := slices.Concat(lists...)
	slices.SortFunc(ids, atom.ID.Compare)
	return slices.Compact(ids)
}
