package store

import (
	"errors"
	"os"
	"syscall"
	"time"
)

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
