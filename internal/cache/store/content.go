package store

import (
	"errors"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
)

// Content is an atom's files under their digest. It is the one place for bytes that a name may not stand for, now or
// later. It stays while it is pinned, which is to say that it has a record, or while a Lease has it.
//
// Content is not synced, and its files are hard links to those of the entry where that has the same. So whoever reads
// it checks the digest.

// Keep makes a staged folder's files available as content. The folder can still be committed.
// The caller has a lease on them.
func (s *Store) Keep(key Key, folder *Folder) error {
	err := folder.write()
	var clone string
	if err == nil {
		clone, err = s.clone(folder.path(), folder.Files())
	}
	if err == nil {
		err = s.place(clone, key.Dir(), func(string) {}) // What is there may be damaged.
	}
	if errors.Is(err, fs.ErrExist) && s.Has(key.Dir()) { // Another process was quicker.
		return diskError(s.removeAll(clone))
	}
	if err != nil {
		folder.unwrite()
	}
	return diskError(err)
}

// KeepEntry makes content of an atom's entry, unless that content is there. The caller has a lease on it,
// and has seen that the entry has these files.
func (s *Store) KeepEntry(id atom.ID, files []atom.File) error {
	return diskError(s.keepFrom(id.String(), Content(id, files), files))
}

func (s *Store) keepFrom(dir string, key Key, files []atom.File) error {
	if s.Has(key.Dir()) {
		return nil
	}
	clone, err := s.clone(dir, files)
	if err != nil {
		return err
	}
	if err = s.moveTo(clone, key.Dir()); err != nil {
		_ = s.removeAll(clone) // else it goes with the work area
	}
	if s.Has(key.Dir()) {
		return nil // Another process may have been quicker.
	}
	return err
}

// KeepIfEntryHas makes content of the entry's files, if the record says that those are key's and some process needs them.
// Commit and Remove do that by themselves.
func (s *Store) KeepIfEntryHas(key Key) {
	if s.Has(key.Dir()) {
		return
	}
	if record, _ := s.ReadRecord(Name(key.ID)); Content(key.ID, record.Files) == key {
		s.keepIfLeased(key.ID.String(), key.ID, record.Files, false)
	}
}

// keepIfLeased is for an entry that is leaving, and is now at dir. If it may be moved, that needs no room on the disk.
func (s *Store) keepIfLeased(dir string, id atom.ID, files []atom.File, mayMove bool) {
	key := Content(id, files)
	if key.IsName() || s.Has(key.Dir()) || !s.needed()(key) {
		return
	}
	if !mayMove || s.moveTo(dir, key.Dir()) != nil {
		_ = s.keepFrom(dir, key, files) // Without it, the holder has to fetch the files again.
	}
	s.collect(key) // The lease may have ended meanwhile, and found nothing to remove.
}

// clone returns a folder in the work area with hard links to files, or else copies. It leaves out those that are gone.
func (s *Store) clone(dir string, files []atom.File) (string, error) {
	clone, err := s.workPath()
	for i := 0; i < len(files) && err == nil; i++ {
		err = s.linkOrCopy(dir+"/"+files[i].Name, clone+"/"+files[i].Name)
	}
	if err != nil && clone != "" {
		_ = s.removeAll(clone) // else it goes with the work area
	}
	return clone, err
}

// linkOrCopy does nothing for a file that is gone.
func (s *Store) linkOrCopy(from, to string) error {
	if !s.exists(from) || s.inFolder(to, func() error { return s.withParents(from, to, linkAt) }) == nil {
		return nil
	}
	file, err := s.open(from)
	if err != nil {
		return err
	}
	defer file.Close()
	return s.createFrom(to, file)
}

// Pins returns the keys of an atom's pinned content.
func (s *Store) Pins(id atom.ID) (keys []Key) {
	entries, _ := s.readDir(pinsDir + "/" + id.String())
	for _, entry := range entries {
		key := Key{ID: id}
		if key.Digest.UnmarshalText([]byte(strings.TrimSuffix(entry.Name(), ".json"))) == nil && !key.IsName() {
			keys = append(keys, key)
		}
	}
	return keys
}

// AllPins returns the keys of all pinned content.
func (s *Store) AllPins() (keys []Key, err error) {
	ids, err := s.allIDs(pinsDir, "")
	for _, id := range ids {
		keys = append(keys, s.Pins(id)...)
	}
	return keys, err
}

// Unpin removes the record of content, and the content itself once no lease has it.
func (s *Store) Unpin(key Key) error {
	err := s.DeleteRecord(key)
	s.collect(key)
	return err
}

// RemoveDamaged removes content whoever needs it, so that it can be fetched again.
func (s *Store) RemoveDamaged(key Key) error {
	return diskError(s.discard(key.Dir(), func(string) {}))
}

// collect removes content that nobody needs any more. A record is written under a lease, so isRecorded has to come after
// the leases. The earlier look for the record only spares reading those, which are long beside a large mount.
func (s *Store) collect(key Key) {
	if s.Has(key.Dir()) && !s.exists(key.recordPath()) && !s.needed()(key) && !s.isRecorded(key) {
		_ = s.discard(key.Dir(), func(string) {}) // else it is left to Collect
	}
}

// isRecorded reports whether content is pinned. A lock file may give any ID to a digest, and a saved draft gives none,
// so it also looks under the ID in the manifest.
func (s *Store) isRecorded(key Key) bool {
	if s.exists(key.recordPath()) {
		return true
	}
	data, _ := s.readFile(key.Dir() + "/" + atom.ManifestName)
	m, err := atom.ParseManifest(data)
	return err == nil && s.exists(Key{m.ID, key.Digest}.recordPath())
}

// Collect removes all content that is neither pinned nor leased, as crashes leave it, and returns the number of folders.
func (s *Store) Collect() (removed int) {
	entries, _ := s.readDir(contentDir)
	if len(entries) == 0 {
		return 0
	}
	needed, pinnedByLease := s.needed(), s.Pinned.asOfNow()
	pins, err := s.AllPins()
	recorded := map[atom.Digest]bool{}
	for _, key := range pins {
		recorded[key.Digest] = true
	}
	for _, entry := range entries {
		var key Key
		if err != nil || key.Digest.UnmarshalText([]byte(entry.Name())) != nil || key.IsName() {
			continue
		}
		if !recorded[key.Digest] && !needed(key) && !pinnedByLease(key) && s.discard(key.Dir(), func(string) {}) == nil {
			removed++
		}
	}
	return removed
}

func (s *Store) exists(name string) bool {
	_, err := s.lstat(name)
	return !absent(err)
}

// moveTo renames a folder to a place that is free.
func (s *Store) moveTo(from, to string) error {
	if !s.exists(from) {
		return os.ErrNotExist
	}
	return s.inFolder(to, func() error { return s.withParents(from, to, unix.Renameat) })
}
