package store

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
)

// Commit makes a staged folder the entry for id, with its record. The caller holds the atom's lock.
// If old is the Folder of the entry being replaced, it stays readable until its Discard.
// After an error the folder is still readable, and Commit may be tried again.
//
// A crash leaves the old entry or the new one, whole, and at worst without a record, which
// is then rebuilt. A record never describes other files than those of its entry, except for
// the atom.toml of a permanent atom; that entry is then fetched again.
func (s *Store) Commit(id atom.ID, folder *Folder, record policy.Record, old *Folder) (err error) {
	defer func() {
		if err != nil {
			folder.unflush()
		}
	}()
	stamps, err := folder.flush()
	if err != nil {
		return diskError(err)
	}
	_, err = s.lstat(id.String())
	replacing := err == nil
	if !replacing {
		err = s.writeFirstRecord(id, record)
	} else if previous, _ := s.ReadRecord(id); previous.Permanent {
		err = nil // The old record stays, or a crash could make us forget the files that this ID must always have.
	} else {
		err = s.DeleteRecord(id)
	}
	if err != nil {
		return err
	}
	if err := s.place(id, folder, stamps, old, replacing); err != nil {
		return diskError(err)
	}
	if replacing {
		_ = s.WriteRecord(id, record) // the entry stands; see above
	}
	return nil
}

// flush puts every file on the disk for good. Readers go on using the copies in memory.
func (f *Folder) flush() ([]stamp, error) {
	dir, err := f.stagingDir()
	if err != nil {
		return nil, err
	}
	f.mu.RLock()
	files := slices.Clone(f.files)
	f.mu.RUnlock()
	err = f.store.inFolder(dir, func() error { return f.store.root.Mkdir(dir, folderMode) })
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	unsynced := map[string]bool{dir: true}
	stamps := make([]stamp, len(files))
	for i, file := range files {
		name := dir + "/" + file.Name
		if stamps[i] = file.stamp; file.data != nil {
			stamps[i], err = f.store.write(name, file.data)
			unsynced[name] = true
		} else {
			err = f.store.sync(name) // It may be large, and would hold up a batch.
		}
		if err != nil {
			return nil, err
		}
		for folder := path.Dir(name); folder != dir; folder = path.Dir(folder) {
			unsynced[folder] = true
		}
	}
	return stamps, f.store.syncs.sync(slices.Collect(maps.Keys(unsynced)), f.store.syncAll)
}

func (s *Store) write(name string, data []byte) (stamp, error) {
	file, err := s.create(name)
	if err != nil {
		return stamp{}, err
	}
	if _, err = file.Write(data); err != nil {
		return stamp{}, cmp.Or(err, file.Close())
	}
	info, err := fstat(file)
	return stampOf(info), cmp.Or(err, file.Close())
}

// unflush gives a full disk its room back.
func (f *Folder) unflush() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, file := range f.files {
		if file.data != nil && f.dir != "" {
			f.removeStaged(file.Name)
		}
	}
}

func (f *Folder) removeStaged(name string) {
	for name = f.dir + "/" + name; strings.HasPrefix(name, f.dir); name = path.Dir(name) {
		_ = f.store.root.Remove(name) // fails for a folder that holds more
	}
}

func (s *Store) place(id atom.ID, folder *Folder, stamps []stamp, old *Folder, replacing bool) error {
	folder.mu.Lock()
	defer folder.mu.Unlock()
	staging, entry := folder.dir, id.String()
	if replacing {
		err := s.setAside(old, staging, func() error { return s.exchange(staging, entry) })
		replacing = err == nil
		if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EACCES) {
			err = s.Remove(id, old) // NFS cannot exchange; there the entry is absent for a moment
		}
		if err != nil {
			return err
		}
	}
	if !replacing {
		if err := s.inFolder(entry, func() error { return s.root.Rename(staging, entry) }); err != nil {
			return err
		}
	}
	folder.dir = entry
	for i := range folder.files {
		folder.files[i].data, folder.files[i].stamp = nil, stamps[i]
	}
	return nil
}

// setAside runs move, which takes an entry to aside. It points old there, or else deletes the files.
func (s *Store) setAside(old *Folder, aside string, move func() error) error {
	if old != nil {
		old.mu.Lock()
		defer old.mu.Unlock()
	}
	if err := move(); err != nil {
		return err
	}
	if old != nil {
		old.dir = aside
	} else {
		_ = s.removeAll(aside) // else it goes with the work area
	}
	return nil
}

// Remove takes away the entry for id in one step, and leaves its record. The caller holds the
// atom's lock. If old is the entry's Folder, it stays readable until its Discard.
func (s *Store) Remove(id atom.ID, old *Folder) error {
	entry := id.String()
	if _, err := s.lstat(entry); absent(err) {
		return nil
	}
	defer s.removeEmptyParents(entry)
	aside, err := s.workPath()
	if err == nil {
		err = s.setAside(old, aside, func() error {
			return s.inFolder(aside, func() error { return s.root.Rename(entry, aside) })
		})
	}
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, fs.ErrPermission) {
		// A purge must work on a full disk above all. Without its manifest, what a crash leaves is no atom.
		_ = s.root.Remove(entry + "/" + atom.ManifestName)
		err = s.removeAll(entry)
	}
	return diskError(err)
}

// Discard deletes the files, unless they are an entry.
func (f *Folder) Discard() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.store.spilled.Add(-f.spilled)
	if strings.HasPrefix(f.dir, workDir) {
		_ = f.store.removeAll(f.dir) // else it goes with the work area
	}
	f.dir, f.files, f.spilled = "", nil, 0
}
