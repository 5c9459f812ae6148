package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
)

// workPath returns an unused name in this process's work area.
func (s *Store) workPath() (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.area == nil {
		if err := s.enterArea(); err != nil {
			return "", err
		}
	}
	return s.area.dir + "/" + strconv.FormatUint(s.serial.Add(1), 10), nil
}

// CreateTemporary returns an empty file without a name on the store's disk, open for reading and writing.
func (s *Store) CreateTemporary() (*os.File, error) {
	name, err := s.workPath()
	if err != nil {
		return nil, err
	}
	file, err := s.create(name)
	if err == nil {
		_ = s.root.Remove(name) // If it stays, it goes with the work area.
	}
	return file, err
}

// Prepare sweeps, and makes the folders that a disk which is full later could not give, to keep old entries in.
func (s *Store) Prepare() {
	if _, err := s.workPath(); err == nil {
		_ = s.makeFolder(contentDir) // It is made again when it is needed.
	}
}

func (s *Store) enterArea() (err error) {
	if s.root == nil || s.closed {
		return fs.ErrNotExist
	}
	s.Sweep()
	if s.area, err = s.makeArea(rand.Text()); err != nil {
		return err
	}
	if err = s.mark(); err != nil {
		s.leaveArea()
	}
	return err
}

func (s *Store) leaveArea() {
	if s.area != nil {
		s.removeArea(s.area)
		s.area = nil
	}
}

// mark writes the format version before anything else is stored.
func (s *Store) mark() error {
	if marked, err := s.checkFormat(); marked || err != nil {
		return err
	}
	temporary := s.area.dir + "/format"
	if _, err := s.write(temporary, fmt.Appendln(nil, format)); err != nil {
		return err
	}
	if err := s.sync(temporary); err != nil {
		return err
	}
	return s.root.Rename(temporary, formatFile)
}

// Sweep removes the work areas of dead processes, and returns their number.
func (s *Store) Sweep() (removed int) {
	entries, _ := s.readDir(workDir)
	for _, entry := range entries {
		if dead, err := s.claimArea(workDir+"/"+entry.Name(), func() error { return nil }); err == nil && s.removeArea(dead) {
			removed++
		}
	}
	return removed
}

// Clear finishes the job once every atom has been purged: it removes notes and empty
// folders, and has Close remove the state folder if no other process is using it.
func (s *Store) Clear() error {
	s.Sweep()
	s.Collect()
	for _, top := range []string{".", recordsDir} {
		catalogs, _ := s.names(top)
		for _, catalog := range catalogs {
			classes, _ := s.names(top + "/" + catalog)
			for _, class := range classes {
				s.removeIfOnlyStrays(top + "/" + catalog + "/" + class)
			}
			s.removeIfOnlyStrays(top + "/" + catalog)
		}
	}
	s.emptied.Store(true)
	return diskError(errors.Join(s.removeAll(refusalsDir), s.removeAll(outagesDir), s.removeAll(mirrorsDir)))
}

func (s *Store) removeIfOnlyStrays(dir string) {
	entries, _ := s.readDir(dir)
	for _, entry := range entries {
		if stray(entry.Name()) {
			_ = s.root.Remove(dir + "/" + entry.Name())
		}
	}
	_ = s.root.Remove(dir) // fails, as it should, if an atom has arrived
}

func (s *Store) dropState() {
	for _, dir := range []string{recordsDir, contentDir, pinsDir, workDir} {
		_ = s.root.Remove(dir)
	}
	if left, _ := s.readDir(stateDir); len(left) == 0 || (len(left) == 1 && stateDir+"/"+left[0].Name() == formatFile) {
		_ = s.root.Remove(formatFile)
		_ = s.root.Remove(stateDir)
	}
}
