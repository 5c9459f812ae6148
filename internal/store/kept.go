package store

import (
	"fmt"
	"io"
	"io/fs"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
)

// Kept holds files that must stay readable after their entry has left the store. It is a work area that belongs
// to a mount, so it outlasts the mount's servers. A file is named by its holder's number and its position.
type Kept struct {
	store *Store
	dir   string
}

// Reserve makes the work area of the mount called name, and guards it from Sweep until release.
// On a disk that takes no writes it does nothing.
func (s *Store) Reserve(name string) (release func()) {
	if s.root == nil {
		return func() {}
	}
	reserved, err := s.makeArea(name)
	if err != nil {
		reserved = &area{dir: workDir + "/" + name} // Kept makes it later, if the disk allows
	}
	return func() {
		s.keeping.Lock()
		s.released = append(s.released, reserved.dir)
		s.keeping.Unlock()
		s.removeArea(reserved)
		// A purge of everything could not remove the state folder while this area was in it.
		if catalogs, err := s.names("."); err == nil && len(catalogs) == 0 {
			s.emptied.Store(true)
		}
	}
}

// Kept returns the files of the mount called name.
func (s *Store) Kept(name string) Kept { return Kept{s, workDir + "/" + name} }

func keptName(holder uint64, position int) string { return fmt.Sprintf("%d.%d", holder, position) }

func (k Kept) path(holder uint64, position int) string {
	return k.dir + "/" + keptName(holder, position)
}

// unlessReleased runs add, which adds a file. A job's mount may still be keeping files when
// the job ends, and must not bring the area back.
func (k Kept) unlessReleased(add func() error) error {
	k.store.keeping.RLock()
	defer k.store.keeping.RUnlock()
	if slices.Contains(k.store.released, k.dir) {
		return fs.ErrClosed
	}
	return add()
}

// Link keeps those of files that the entry for id has now, as hard links. It returns the positions of the files
// that are not kept, by this call or an earlier one.
func (k Kept) Link(holder uint64, id atom.ID, files []atom.File) (missing []int) {
	record, _ := k.store.ReadRecord(id)
	for position, file := range files {
		original, link := id.String()+"/"+file.Name, k.path(holder, position)
		if k.isStored(original, file, record.Files) && k.link(original, link) == nil {
			continue
		}
		if _, err := k.store.lstat(link); err != nil {
			missing = append(missing, position)
		}
	}
	return missing
}

// LinkEntry is a quick Link, for a caller who knows that files are those of the entry. It stops at the first error.
// It does without os.Root, as lstat does: every name is a checked one, and Open checks the bytes.
func (k Kept) LinkEntry(holder uint64, id atom.ID, files []atom.File) error {
	root := k.store.selfFD
	return k.unlessReleased(func() error {
		for position, file := range files {
			if err := unix.Linkat(root, id.String()+"/"+file.Name, root, k.path(holder, position), 0); err != nil {
				return err
			}
		}
		return nil
	})
}

// isStored goes by the record if there is one. Open checks the bytes.
func (k Kept) isStored(path string, file atom.File, recorded []atom.File) bool {
	if len(recorded) > 0 {
		i, found := atom.FindFile(recorded, file.Name)
		return found && recorded[i] == file
	}
	hashed, err := k.store.hashFile(path, func(atom.Digest, []byte) {})
	return err == nil && hashed.Digest == file.Digest
}

// link replaces a link to another inode, which may be a damaged copy that has since been repaired.
func (k Kept) link(original, link string) error {
	current, err := k.store.lstat(original)
	if err != nil {
		return err
	}
	if linked, err := k.store.lstat(link); err == nil && linked.Ino == current.Ino {
		return nil
	} else if err == nil {
		_ = k.store.root.Remove(link) // if this fails, so does Link
	}
	return k.unlessReleased(func() error {
		return k.store.inFolder(link, func() error { return k.store.root.Link(original, link) })
	})
}

// Copy keeps a file that the store no longer has.
func (k Kept) Copy(holder uint64, position int, content io.Reader) error {
	return k.unlessReleased(func() error { return k.store.createFrom(k.path(holder, position), copying(content)) })
}

// Open hashes a kept file, and returns a reader that checks what it reads. It fails unless the file is want.
func (k Kept) Open(holder uint64, position int, want atom.File) (io.ReaderAt, error) {
	hashed, err := k.store.hashFile(k.path(holder, position), func(atom.Digest, []byte) {})
	if err != nil {
		return nil, readError(want.Name, err)
	}
	if hashed.Digest != want.Digest {
		return nil, atom.Errorf(atom.Corrupt, "%q differs from its digest", want.Name)
	}
	hashed.Name = keptName(holder, position)
	return fileReader{&Folder{store: k.store, dir: k.dir, files: []file{hashed}}, hashed.Name}, nil
}

// Discard removes the count files of a holder.
func (k Kept) Discard(holder uint64, count int) {
	for position := range count {
		_ = k.store.removeAll(k.path(holder, position)) // else it goes with the work area
	}
}

// DiscardUnless removes the files of every holder that is not held.
func (k Kept) DiscardUnless(held func(holder uint64) bool) {
	entries, _ := k.store.readDir(k.dir)
	unheld := slices.DeleteFunc(entries, func(entry fs.DirEntry) bool {
		var holder uint64
		_, err := fmt.Sscanf(entry.Name(), "%d.", &holder)
		return err != nil || held(holder)
	})
	for _, entry := range unheld {
		_ = k.store.removeAll(k.dir + "/" + entry.Name())
	}
}
