package store

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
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
	if err = s.inFolder(name, func() error { return s.root.Rename(temporary, name) }); err != nil {
		_ = s.root.Remove(temporary)
	}
	return err
}

// exchange swaps two folders in one atomic step.
func (s *Store) exchange(a, b string) error {
	var parents [2]int
	for i, name := range []string{a, b} {
		parent, err := s.openFile(path.Dir(name), asFolder, 0)
		if err != nil {
			return err
		}
		defer parent.Close()
		parents[i] = int(parent.Fd())
	}
	if err := exchangeAt(parents[0], path.Base(a), parents[1], path.Base(b)); err != nil {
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
