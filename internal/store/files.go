package store

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"

	"golang.org/x/sys/unix"
)

// maxStateFileSize is well above the record of an atom with the most files and the longest names.
const maxStateFileSize = 16 << 20

func (s *Store) readFile(name string) ([]byte, error) {
	file, err := s.openDescriptor(name, forReading, 0)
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

func (s *Store) create(name string) (file descriptor, err error) {
	err = s.inFolder(name, func() error {
		file, err = s.openDescriptor(name, forCreating, fileMode)
		return err
	})
	return file, err
}

// content writes a file's bytes.
type content func(io.Writer) error

func copying(r io.Reader) content {
	return func(w io.Writer) error {
		_, err := io.Copy(w, r)
		return err
	}
}

// createFrom leaves no file after an error. It does not call write if the file exists.
func (s *Store) createFrom(name string, write content) error {
	file, err := s.create(name)
	if err != nil {
		return err
	}
	if err = errors.Join(write(file), file.Close()); err != nil {
		_ = s.root.Remove(name)
	}
	return err
}

// createOrReplace spares a new file the temporary one. It is for files of which a part reads as none.
func (s *Store) createOrReplace(name string, write content) error {
	err := s.createFrom(name, write)
	if errors.Is(err, fs.ErrExist) {
		err = s.replaceFileFrom(name, write)
	}
	return err
}

// replaceFile writes a state file in one atomic step. It does not wait for the disk.
func (s *Store) replaceFile(name string, data []byte) error {
	return s.replaceFileFrom(name, copying(bytes.NewReader(data)))
}

func (s *Store) replaceFileFrom(name string, write content) error {
	temporary, err := s.workPath()
	if err != nil {
		return err
	}
	if err := s.createFrom(temporary, write); err != nil {
		return err
	}
	if err = s.inFolder(name, func() error { return s.rename(temporary, name) }); err != nil {
		_ = s.root.Remove(temporary)
	}
	return err
}

// rename and mkdir are those of os.Root, which takes two system calls for each folder on the way.
func (s *Store) rename(from, to string) error { return s.withParents(from, to, unix.Renameat) }

func (s *Store) mkdir(name string) error {
	parent, err := s.openDescriptor(path.Dir(name), asFolder, 0)
	if err != nil {
		return err
	}
	defer parent.Close()
	return unix.Mkdirat(int(parent), path.Base(name), folderMode)
}

// withParents calls do with each path as an open folder and a name in it.
func (s *Store) withParents(a, b string, do func(dirA int, a string, dirB int, b string) error) error {
	var parents [2]descriptor
	for i, name := range []string{a, b} {
		parent, err := s.openDescriptor(path.Dir(name), asFolder, 0)
		if err != nil {
			return err
		}
		defer parent.Close()
		parents[i] = parent
	}
	if err := do(int(parents[0]), path.Base(a), int(parents[1]), path.Base(b)); err != nil {
		return &os.LinkError{Op: "rename", Old: a, New: b, Err: err}
	}
	return nil
}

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

// removeEmptyParents removes the class and catalog folders above name, if they hold nothing.
func (s *Store) removeEmptyParents(name string) {
	if class := path.Dir(name); s.root != nil && s.root.Remove(class) == nil {
		_ = s.root.Remove(path.Dir(class))
	}
}
