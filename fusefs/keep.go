package fusefs

import (
	"context"

	"github.com/atomcache/atomcache/atom"
)

// Keeper is a Source that can find an old version's bytes without its Atom, and in another process.
type Keeper interface {
	Source
	// Keep preserves the version's files until Discard, and may be called again, as it is by the next server.
	// Unless opened is nil,
	// it is the version's atom, from which files can be copied that have already left the disk.
	Keep(v Version, opened StoredAtom)
	Discard(Version)
	// DiscardUnless discards what is kept for any Version.Node that is not held.
	DiscardUnless(held func(node uint64) bool)
	// Reopen gives the version's files, from wherever they can still be had. It does not block.
	Reopen(Version) Reader
}

// Reader reads verified bytes, as an Atom does.
type Reader interface {
	ReadAt(ctx context.Context, file atom.File, p []byte, offset int64) (int, error)
	Release()
}

// StoredAtom is an Atom of a Keeper. Unless it is Mutable, it may be served before it has reached the disk.
type StoredAtom interface {
	Atom
	// Mutable reports whether the ID may come to stand for other bytes, so that these could not be fetched again.
	Mutable() bool
	OnDisk() bool
	// AwaitStored returns once the atom is on disk, the disk has refused it, or ctx has ended.
	AwaitStored(ctx context.Context)
}

// awaitIfAtRisk returns once the next server could find the atom's bytes, if this one died. It needs no lock.
func (fs *filesystem) awaitIfAtRisk(ctx context.Context, opened Atom) error {
	stored, ok := opened.(StoredAtom)
	if !ok || fs.keeper == nil || stored.OnDisk() || !stored.Mutable() {
		return nil
	}
	stored.AwaitStored(ctx)
	return ctx.Err()
}

// keepAtOnce is for an atom whose files another process may take away, without a call to Removing.
func (fs *filesystem) keepAtOnce(folder *node, v *version) {
	stored, ok := v.opened.value.(StoredAtom)
	if !ok || fs.keeper == nil || folder.Has(keptFlag) || (!fs.keepAll && !stored.Mutable()) {
		return
	}
	folder.Set(keptFlag, true)
	fs.nodes.Ref(folder)
	kept, held := v.Version, v.opened.use()
	go func() {
		fs.keeper.Keep(kept, stored)
		held.end()
		fs.unref(folder)
	}()
}

// Removing tells the mount that an atom's files are about to leave their place in the source.
// It returns when the Keeper has kept those that the kernel still holds.
func (s *Server) Removing(id atom.ID) {
	fs := s.filesystem()
	if fs == nil || fs.keeper == nil {
		return
	}
	fs.mu.Lock()
	folders := fs.nodes.FindAll(keyOf(id.String()))
	versions := make([]Version, len(folders))
	for i, folder := range folders {
		fs.nodes.Ref(folder)
		folder.Set(keptFlag, true)
		versions[i] = fs.peekVersion(folder).Version
	}
	fs.mu.Unlock()
	for i, folder := range folders {
		fs.keeper.Keep(versions[i], nil)
		fs.unref(folder)
	}
}
