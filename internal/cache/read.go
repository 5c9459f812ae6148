package cache

import (
	"context"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/store"
)

// ReadAt reads verified bytes of one of the entry's files; at its end it reads fewer, without error.
// If they are damaged on disk, it repairs the atom and reads the same bytes from the new copy.
func (e *Entry) ReadAt(ctx context.Context, file atom.File, p []byte, offset int64) (int, error) {
	n, damage := e.readAt(file, p, offset)
	if atom.KindOf(damage) != atom.Corrupt {
		return n, damage
	}
	c := e.cache
	if err := c.locked(ctx, e.id, func() error { return e.purgeIfDamaged(file, p, offset) }); err != nil {
		return 0, err
	}
	fresh, err := c.Get(ctx, e.id, Access{Caller: self})
	if err != nil {
		return 0, atom.Errorf(atom.Corrupt, "%w, and fetching it again failed: %s", damage, err.Error())
	}
	defer fresh.Release()
	if !slices.Contains(fresh.files, file) {
		return 0, atom.Errorf(atom.Corrupt, "%w, and its source no longer has those bytes; open it again", damage)
	}
	return fresh.readAt(file, p, offset)
}

func (e *Entry) readAt(file atom.File, p []byte, offset int64) (int, error) {
	if file.Size > store.SmallFile {
		return e.folder.ReadAt(file.Name, p, offset)
	}
	data, err := e.cache.memory.read(e.folder, file)
	return copy(p, data[min(offset, int64(len(data))):]), err
}

// purgeIfDamaged leaves alone what a changed stamp gives away, since Get then looks at the whole
// entry, and can tell damage from another process's work. This is for bits that rot in silence.
func (e *Entry) purgeIfDamaged(file atom.File, p []byte, offset int64) error {
	if e.Outdated() || !e.untouched() {
		return nil
	}
	if _, damage := e.readAt(file, p, offset); atom.KindOf(damage) == atom.Corrupt {
		e.cache.purgeCorrupt(e.id, damage)
		e.cache.tally.repairs.Add(1)
	}
	return nil
}
