package store

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
)

var errBusy = errors.New("locked by another process")

// Lock takes an atom's flock, waiting until ctx ends; it tries once even if ctx has.
// The kernel frees the lock if its holder dies. On a disk that takes no new file there is no
// lock to have, and Lock succeeds without one: renames still keep each entry whole.
func (s *Store) Lock(ctx context.Context, id atom.ID) (unlock func(), err error) {
	name := fmt.Sprintf("%s/%.16x", locksDir, sha256.Sum256([]byte(id.String())))
	// A blocking flock cannot be cancelled and ties up a thread, so poll.
	for pause := time.Millisecond; ; pause = min(2*pause, 20*time.Millisecond) {
		var file *os.File
		err := s.inFolder(name, func() (err error) {
			file, err = s.tryLock(name, os.O_RDWR|os.O_CREATE)
			return err
		})
		if err == nil {
			return func() { s.removeLocked(name, file) }, nil
		} else if !errors.Is(err, errBusy) {
			return func() {}, nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// tryLock locks the file or folder that is at name once the lock is held.
// Holders remove what they locked, so the one first opened may be gone by then.
func (s *Store) tryLock(name string, flags int) (*os.File, error) {
	file, err := s.openFile(name, flags, 0o600) // whoever can open it can hold it
	if err != nil {
		return nil, err
	}
	if err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
		held, heldErr := file.Stat()
		current, currentErr := s.lstat(name)
		if heldErr == nil && currentErr == nil && os.SameFile(held, current) {
			return file, nil
		}
	}
	_ = file.Close()
	if err == nil || errors.Is(err, unix.EWOULDBLOCK) {
		err = errBusy
	}
	return nil, err
}

func (s *Store) removeLocked(name string, lock *os.File) {
	_ = s.removeAll(name) // if this fails, Sweep tries again
	_ = lock.Close()
}
