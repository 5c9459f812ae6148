package mount

import (
	"context"
	"strconv"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache"
)

// ParseUnlisted implements fusefs.Unlisted, for the folders of cache.CopyID.
func (s *Source) ParseUnlisted(path string) (atom.ID, bool) {
	id, digest, ok := cache.ParseCopyID(path)
	return cache.CopyID(id, digest), ok
}

// openCopy answers as a mount without a network would. That tells it from a server that has no such folders.
func (s *Source) openCopy(ctx context.Context, copyID atom.ID) (fusefs.Atom, error) {
	id, digest, _ := cache.ParseCopyID(copyID.String())
	entry, err := s.Cache.Peek(ctx, id, digest)
	if kind := atom.KindOf(err); kind == atom.NotCached || kind == atom.NotFound {
		return nil, atom.Errorf(atom.Unreachable, "%w", err)
	} else if err != nil {
		return nil, err
	}
	return copyAtom{storedAtom{entry, s.Cache.Supervised}}, nil
}

// copyAtom is kept and asked for anew as if it could change at any moment, since the filesystem hears of changes by ID.
type copyAtom struct{ storedAtom }

func (copyAtom) Mutable() bool           { return true }
func (copyAtom) ValidFor() time.Duration { return 0 }

func (a copyAtom) Attributes() map[string]string {
	attributes := a.Entry.Attributes()
	attributes[cache.ValidatedAtAttribute] = a.ValidatedAt().Format(time.RFC3339Nano)
	attributes[cache.PermanentAttribute] = strconv.FormatBool(a.Permanent())
	return attributes
}

// atomID returns the ID of the atom in a folder of the mount.
func atomID(folder atom.ID) atom.ID {
	if id, _, isCopy := cache.ParseCopyID(folder.String()); isCopy {
		return id
	}
	return folder
}
