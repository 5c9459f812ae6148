package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"syscall"
	"time"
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
	return diskError(errors.Join(s.removeAll(refusalsDir), s.removeAll(failuresDir), s.removeAll(mirrorsDir)))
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

// area is a folder in .state/work. Its process holds two locks for it, which is how Sweep tells work from the debris
// of a crash. A byte of the lock file is seen by every host that shares the root over NFS, where a folder's flock
// is local to one. The flock also works on a disk that is too full for the lock file.
type area struct {
	dir                  string
	byteLock, folderLock *os.File
}

// claimArea takes both locks, and runs prepare between them. It fails with errBusy if another process has either.
func (s *Store) claimArea(dir string, prepare func() error) (*area, error) {
	a := &area{dir: dir}
	var err error
	if a.byteLock, err = s.tryLockFile(lockRange(lockedRange(dir, 1))); errors.Is(err, errBusy) || transient(err) {
		return nil, err
	}
	if err = prepare(); err == nil {
		a.folderLock, err = s.tryLock(dir, os.O_RDONLY|syscall.O_NONBLOCK, flock)
	}
	if err != nil {
		_ = a.byteLock.Close()
		return nil, err
	}
	return a, nil
}

func (s *Store) makeArea(name string) (a *area, err error) {
	dir := workDir + "/" + name
	create := func() error { return s.inFolder(dir, func() error { return s.makeFolder(dir) }) }
	// Another process may be removing the lock file, or may sweep the folder before it is locked.
	for range 1000 {
		if a, err = s.claimArea(dir, create); !errors.Is(err, errBusy) && !absent(err) {
			break
		}
		time.Sleep(time.Millisecond)
	}
	return a, err
}

// removeArea reports whether the folder is gone. What is left of it is for a later Sweep.
func (s *Store) removeArea(a *area) bool {
	err := s.removeAll(a.dir)
	_, _ = a.folderLock.Close(), a.byteLock.Close()
	return err == nil
}
