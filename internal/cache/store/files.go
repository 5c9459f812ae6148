package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"

	"golang.org/x/sys/unix"
)

// maxStateFileSize is well above the record of an atom with the most files and the longest names.
const maxStateFileSize = 16 << 20

func (s *Store) readFile(name string) ([]byte, error) {
	file, err := s.open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxStateFileSize))
}

// readDir returns nothing for a folder that is not there.
func (s *Store) readDir(name string) ([]fs.DirEntry, error) {
	dir, err := s.openFile(name, asFolder, 0)
	if err == nil {
		defer dir.Close()
		var entries []fs.DirEntry
		if entries, err = dir.ReadDir(-1); err == nil {
			return entries, nil
		}
	}
	if absent(err) {
		return nil, nil
	}
	return nil, err
}

func (s *Store) create(name string) (file *os.File, err error) {
	err = s.inFolder(name, func() error {
		file, err = s.openFile(name, forCreating, fileMode)
		return err
	})
	if err == nil {
		s.giveToOwner(name)
	}
	return file, err
}

// makeFolder makes a folder and its parents.
func (s *Store) makeFolder(dir string) error {
	err := s.withParent(dir, func(parent int, name string) error { return unix.Mkdirat(parent, name, folderMode) })
	if err != nil {
		err = s.root.MkdirAll(dir, folderMode)
	}
	for ; s.owner != nil && dir != "."; dir = path.Dir(dir) {
		s.giveToOwner(dir)
	}
	return err
}

// giveToOwner keeps a root usable for its owner after the user root has written to it.
func (s *Store) giveToOwner(name string) {
	if s.owner != nil {
		_ = s.root.Lchown(name, int(s.owner.Uid), int(s.owner.Gid)) // A user namespace may not know the owner.
	}
}

// createFrom leaves no file after an error.
func (s *Store) createFrom(name string, content io.Reader) error {
	file, err := s.create(name)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content)
	if err = errors.Join(err, file.Close()); err != nil {
		_ = s.root.Remove(name)
	}
	return err
}

// replaceFile writes a state file in one atomic step. It does not wait for the disk.
func (s *Store) replaceFile(name string, data []byte) error {
	return s.replaceFileFrom(name, bytes.NewReader(data))
}

func (s *Store) replaceFileFrom(name string, content io.Reader) error {
	temporary, err := s.workPath()
	if err != nil {
		return err
	}
	if err := s.createFrom(temporary, content); err != nil {
		return err
	}
	if err = s.inFolder(name, func() error { return s.withParents(temporary, name, unix.Renameat) }); err != nil {
		_ = s.root.Remove(temporary)
	}
	return err
}

// withParent confines a call as os.Root would, which takes two system calls for each folder on the way.
func (s *Store) withParent(name string, call func(parent int, base string) error) error {
	parent, err := s.openFile(path.Dir(name), asFolder, 0)
	if err != nil {
		return err
	}
	defer parent.Close()
	return call(int(parent.Fd()), path.Base(name))
}

// withParents is withParent for a call that gives a file a new name.
func (s *Store) withParents(a, b string, call func(dirA int, a string, dirB int, b string) error) error {
	err := s.withParent(a, func(dirA int, baseA string) error {
		return s.withParent(b, func(dirB int, baseB string) error { return call(dirA, baseA, dirB, baseB) })
	})
	if err != nil {
		return fmt.Errorf("%s to %s: %w", a, b, err)
	}
	return nil
}

func linkAt(dirA int, a string, dirB int, b string) error { return unix.Linkat(dirA, a, dirB, b, 0) }

// removeAll also removes folders without write permission, such as a `cp -r` from the mount leaves.
func (s *Store) removeAll(name string) error {
	if s.root == nil {
		return nil
	}
	err := s.root.RemoveAll(name)
	if !errors.Is(err, fs.ErrPermission) {
		return err
	}
	_ = fs.WalkDir(s.root.FS(), name, func(inner string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			return s.root.Chmod(inner, folderMode)
		}
		return err
	})
	return s.root.RemoveAll(name)
}

// removeEmptyParents removes the folders between name and top that hold nothing.
func (s *Store) removeEmptyParents(name, top string) {
	for dir := path.Dir(name); s.root != nil && dir != top && s.root.Remove(dir) == nil; {
		dir = path.Dir(dir)
	}
}
