package cache

import (
	"context"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// ReadAt reads verified bytes of one of the entry's files; at its end it reads fewer, without error.
// If they are damaged on disk, it repairs the atom and reads the same bytes from the new copy.
func (e *Entry) ReadAt(ctx context.Context, file atom.File, p []byte, offset int64) (int, error) {
	n, damage := e.version.ReadAt(file, p, offset)
	if atom.KindOf(damage) != atom.Corrupt {
		return n, damage
	}
	c, id := e.cache, e.version.ID
	// The files may only be on their way from the name to the content.
	err := c.local.WithLock(ctx, id, func() error {
		n, damage = e.version.ReadAt(file, p, offset)
		return nil
	})
	if err != nil {
		return 0, err
	} else if atom.KindOf(damage) != atom.Corrupt {
		return n, damage
	}
	req := c.complete(id, Request{Caller: self, Pin: e.pin})
	req.rehash = true
	repaired, err := c.lookup(ctx, id, req)
	if err != nil {
		return 0, atom.Errorf(atom.Corrupt, "%w, and fetching it again failed: %s", damage, err.Error())
	}
	defer repaired.Release()
	if !slices.Contains(repaired.Files, file) {
		return 0, atom.Errorf(atom.Corrupt, "%w, and its source no longer has those bytes; open it again", damage)
	}
	return repaired.ReadAt(file, p, offset)
}

// Reopen returns files that were served before, only to read them. No rule takes those from a reader who has them open.
// If the store has lost them, they are fetched by their digest. The caller must Release them.
func (c *Cache) Reopen(ctx context.Context, id atom.ID, files []atom.File) (_ *Entry, err error) {
	pin, version := &verify.Pinned{Files: files}, c.local.Reopen(id, files)
	if locked := c.Lock[id]; locked != nil {
		pin.Commit = locked.Commit
	}
	if version == nil {
		if version, err = c.lookup(ctx, id, c.complete(id, Request{Caller: self, Pin: pin})); err != nil {
			return nil, err
		}
	}
	return &Entry{version: version, pin: pin, cache: c}, nil
}
