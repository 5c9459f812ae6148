package store

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
)

var errBusy = errors.New("locked by another process")

// Lock takes an atom's lock, waiting until ctx ends; it tries once even if ctx has.
// The kernel frees the lock if its holder dies. On a disk that takes no writes there is no
// lock to have, and Lock succeeds without one: renames still keep each entry whole.
//
// The lock is one byte of the lock file, chosen by the ID's hash. Like a flock it belongs to the
// open file, but it costs no inode: making and deleting those was a fifth of a cold fetch's work.
func (s *Store) Lock(ctx context.Context, id atom.ID) (unlock func(), err error) {
	// A blocking lock cannot be cancelled and ties up a thread, so poll.
	for pause := time.Millisecond; ; pause = min(2*pause, 20*time.Millisecond) {
		file, err := s.tryLockByte(id.String())
		if err == nil {
			return func() { _ = file.Close() }, nil
		} else if !errors.Is(err, errBusy) && !transient(err) {
			return func() {}, nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// tryLockByte locks the byte of the lock file that stands for name.
func (s *Store) tryLockByte(name string) (file *os.File, err error) {
	sum := sha256.Sum256([]byte(name))
	lock := lockRange(int64(binary.BigEndian.Uint64(sum[:])>>2), 1)
	s.locked.Store(true)
	err = s.inFolder(lockFile, func() error {
		file, err = s.tryLock(lockFile, os.O_RDWR|os.O_CREATE, lock)
		return err
	})
	return file, err
}

// lockRange with a length of 0 locks everything from start on.
func lockRange(start, length int64) func(fd uintptr) error {
	return func(fd uintptr) error {
		return unix.FcntlFlock(fd, setOpenFileLock, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: length})
	}
}

func lockFolder(fd uintptr) error { return unix.Flock(int(fd), unix.LOCK_EX|unix.LOCK_NB) }

// tryLock locks the file or folder that is at name once the lock is held.
// The last holder removes it, so the one first opened may be gone by then.
func (s *Store) tryLock(name string, flags int, lock func(fd uintptr) error) (*os.File, error) {
	file, err := s.openFile(name, flags, 0o600) // whoever can open it can hold it
	if err != nil {
		return nil, err
	}
	if err = lock(file.Fd()); err == nil {
		held, heldErr := fstat(file)
		current, currentErr := s.lstat(name)
		if heldErr == nil && currentErr == nil && held.Ino == current.Ino {
			return file, nil
		}
	}
	_ = file.Close()
	if err == nil || errors.Is(err, unix.EWOULDBLOCK) || errors.Is(err, unix.EACCES) {
		err = errBusy
	}
	return nil, err
}

// dropLockFile leaves an idle root without a file that only its owner can read.
func (s *Store) dropLockFile() {
	if file, err := s.tryLock(lockFile, os.O_RDWR, lockRange(0, 0)); err == nil {
		_ = s.root.Remove(lockFile)
		_ = file.Close()
	}
}
