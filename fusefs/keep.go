package fusefs

import (
	"context"
	"crypto/sha256"

	"github.com/atomcache/atomcache/atom"
)

// Keeper is a Source that can find an old version's bytes without its Atom, and in another process.
type Keeper interface {
	Source
	// Keep preserves the version's files until Discard, and may be called again. Unless opened is nil,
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

// StoredAtom is an Atom of a Keeper. It may be served before it has reached the disk.
type StoredAtom interface {
	Atom
	// Mutable reports whether the ID may come to stand for other bytes, so that these could not be fetched again.
	Mutable() bool
	OnDisk() bool
	// AwaitStored returns once the atom is on disk, the disk has refused it, or ctx has ended.
	AwaitStored(ctx context.Context)
}

// maxBackup is the size up to which a mutable atom is copied to the node table while it is on its way to the disk.
// A larger one is not served until it is there, which adds little to the time of its download.
const maxBackup = 256 << 10

// backUp returns the bytes of an atom that would be lost if the server died now. It needs no lock.
func (fs *filesystem) backUp(ctx context.Context, opened Atom) (backup []byte, err error) {
	stored, ok := opened.(StoredAtom)
	if !ok || fs.keeper == nil || stored.OnDisk() || !stored.Mutable() {
		return nil, nil
	}
	size := atom.TotalSize(opened.Files())
	if size > maxBackup {
		stored.AwaitStored(ctx)
		return nil, ctx.Err()
	}
	backup = make([]byte, size)
	rest := backup
	for _, file := range opened.Files() {
		if _, err := opened.ReadAt(ctx, file, rest[:file.Size], 0); err != nil {
			return nil, err
		}
		rest = rest[file.Size:]
	}
	return backup, nil
}

// readBackup returns the file at index from the node table, if it is there and sound.
func (fs *filesystem) readBackup(folder *node, files []atom.File, index int) (content []byte, found bool) {
	if !folder.HasBackup() {
		return nil, false
	}
	content = fs.nodes.Backup(folder)[atom.TotalSize(files[:index]):][:files[index].Size]
	return content, sha256.Sum256(content) == files[index].Digest
}

// keepIfMutable has a mutable atom kept as soon as it is on disk, since another process that shares
// the source's files may replace them without a call to Removing.
func (fs *filesystem) keepIfMutable(folder *node, v *version, backup []byte) {
	stored, ok := v.opened.value.(StoredAtom)
	alreadyKept := folder.Has(keptFlag) && backup == nil && !folder.HasBackup()
	if !ok || fs.keeper == nil || alreadyKept || !stored.Mutable() {
		return
	}
	if backup != nil {
		fs.nodes.SetBackup(folder, backup)
	}
	folder.Set(keptFlag, true)
	fs.nodes.Ref(folder)
	kept, held := v.Version, v.opened.use()
	go func() {
		stored.AwaitStored(context.Background())
		fs.keeper.Keep(kept, stored)
		fs.mu.Lock()
		defer fs.mu.Unlock()
		fs.nodes.SetBackup(folder, nil)
		held.end()
		fs.nodes.Unref(folder)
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
