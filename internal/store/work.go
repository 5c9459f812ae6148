package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
)

// workPath returns an unused name in this process's work area. The process holds a flock
// on that folder for life, which is how Sweep tells work from the debris of a crash.
func (s *Store) workPath() (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.areaLock == nil {
		if err := s.enterArea(); err != nil {
			return "", err
		}
	}
	return s.area + "/" + strconv.FormatUint(s.serial.Add(1), 10), nil
}

// Prepare sweeps, and makes the work area now: a disk that is full later could not give one to set old entries aside in.
func (s *Store) Prepare() { _, _ = s.workPath() }

func (s *Store) enterArea() error {
	if s.root == nil || s.closed {
		return fs.ErrNotExist
	}
	s.Sweep()
	for {
		area := workDir + "/" + rand.Text()
		if err := s.inFolder(area, func() error { return s.root.Mkdir(area, folderMode) }); err != nil {
			return err
		}
		lock, err := s.tryLock(area, os.O_RDONLY, lockFolder)
		if errors.Is(err, errBusy) || absent(err) {
			continue // another process swept it before we held it
		} else if err != nil {
			_ = s.root.Remove(area)
			return err
		}
		s.area, s.areaLock = area, lock
		if err := s.mark(); err != nil {
			s.leaveArea()
			return err
		}
		return nil
	}
}

func (s *Store) leaveArea() {
	if s.areaLock != nil {
		_ = s.removeAll(s.area) // else a later Sweep takes it
		_ = s.areaLock.Close()
		s.areaLock = nil
	}
}

// mark writes the format version before anything else is stored.
func (s *Store) mark() error {
	if marked, err := s.checkFormat(); marked || err != nil {
		return err
	}
	temporary := s.area + "/format"
	if err := s.root.WriteFile(temporary, fmt.Appendln(nil, format), 0o644); err != nil {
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
		name := workDir + "/" + entry.Name()
		lock, err := s.tryLock(name, os.O_RDONLY, lockFolder)
		if err != nil {
			continue
		}
		if s.removeAll(name) == nil {
			removed++
		}
		_ = lock.Close()
	}
	return removed
}

// Clear finishes the job once every atom has been purged: it removes notes and empty
// folders, and has Close remove the state folder if no other process is using it.
func (s *Store) Clear() error {
	s.Sweep()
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
	return diskError(errors.Join(s.removeAll(refusalsDir), s.removeAll(mirrorsDir)))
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
	for _, dir := range []string{recordsDir, workDir} {
		_ = s.root.Remove(dir)
	}
	if left, _ := s.readDir(stateDir); len(left) == 0 || (len(left) == 1 && stateDir+"/"+left[0].Name() == formatFile) {
		_ = s.root.Remove(formatFile)
		_ = s.root.Remove(stateDir)
	}
}
