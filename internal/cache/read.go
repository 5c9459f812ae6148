package cache

import (
	"cmp"
	"context"
	"slices"

	"github.com/atomcache/atomcache/atom"
)

// ReadAt reads verified bytes of one of the entry's files; at its end it reads fewer, without error.
// If they are damaged on disk, it repairs the atom and reads the same bytes from the new copy.
func (e *Entry) ReadAt(ctx context.Context, file atom.File, p []byte, offset int64) (int, error) {
	n, damage := e.version.ReadAt(file, p, offset)
	if atom.KindOf(damage) != atom.Corrupt {
		return n, damage
	}
	c, id := e.cache, e.version.ID
	err := c.local.WithLock(ctx, id, func() error {
		// A file with a new size or time is left to Get, which looks at the whole entry and so can tell
		// damage from another process's work. This is for bytes that changed with no such sign.
		if e.Outdated() || !e.version.Untouched() {
			return nil
		}
		if _, again := e.version.ReadAt(file, p, offset); atom.KindOf(again) == atom.Corrupt {
			c.discardCorrupt(id, again)
			c.counters.repairs.Add(1)
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	repaired, err := c.Get(ctx, id, Request{Caller: self})
	if err != nil {
		return 0, atom.Errorf(atom.Corrupt, "%w, and fetching it again failed: %s", damage, err.Error())
	}
	defer repaired.Release()
	if !slices.Contains(repaired.Files(), file) {
		return 0, atom.Errorf(atom.Corrupt, "%w, and its source no longer has those bytes; open it again", damage)
	}
	return repaired.version.ReadAt(file, p, offset)
}

// Stored returns the verified version that the cache has now. It applies no other rule, and asks no source.
// The caller must Release it.
func (c *Cache) Stored(ctx context.Context, id atom.ID) (*Entry, error) {
	found := c.local.HoldOrLoad(ctx, id)
	if found.Version == nil {
		return nil, cmp.Or(found.Err, error(errNotCached))
	}
	return &Entry{version: found.Version, cache: c}, nil
}
