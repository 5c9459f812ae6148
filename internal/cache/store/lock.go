package store

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

var errBusy = errors.New("locked by another process")

// A lock's holder shows once a heartbeat that it is running. Waiting is counted in polls, so that time which the waiter
// itself spends stopped or asleep is not held against the holder.
const (
	heartbeat       = time.Second
	longestPoll     = 20 * time.Millisecond
	pollsPerSilence = int(5 * heartbeat / longestPoll)
)

// Lock takes the lock of a key, waiting until ctx ends; it tries once even if ctx has.
//
// The kernel frees the lock if its holder dies, and a download that stalls ends by its own timeout. But a process can be
// stopped, so Lock waits only for a holder that is running. Else it succeeds without the lock, as it does on a disk that
// takes no writes: renames still keep each entry whole.
func (s *Store) Lock(ctx context.Context, key Key) (unlock func(), err error) {
	return s.lock(ctx, key.Dir())
}

// lock locks bytes of the lock file, from an offset that the name's hash gives. Like a flock that belongs to the open
// file, but it costs no inode. The heartbeat is to lock one more byte, which a waiter can see.
func (s *Store) lock(ctx context.Context, name string) (unlock func(), err error) {
	var holder, before unix.Flock_t
	mine := lockedRange(name, 1+rand.Int64N(1<<16)) // So a new holder looks like a heartbeat too.
	silent := 0
	// A blocking lock cannot be cancelled and ties up a thread, so poll.
	for pause := time.Millisecond; silent < pollsPerSilence; pause = min(2*pause, longestPoll) {
		file, err := s.tryLockFile(func(fd uintptr) error {
			err := unix.FcntlFlock(fd, setOpenFileLock, &mine)
			if err != nil {
				holder = mine
				_ = unix.FcntlFlock(fd, getOpenFileLock, &holder) // If this fails, the holder seems silent.
			}
			return err
		})
		if err == nil {
			return holdLock(file, mine), nil
		} else if !errors.Is(err, errBusy) && !transient(err) {
			break
		}
		if silent++; holder != before {
			silent, before = 0, holder
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return func() {}, nil
}

func holdLock(file *os.File, held unix.Flock_t) (unlock func()) {
	var mu sync.Mutex
	var timer *time.Timer
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(heartbeat, func() {
		mu.Lock()
		defer mu.Unlock()
		if held.Len++; unix.FcntlFlock(file.Fd(), setOpenFileLock, &held) == nil { // It fails once the file is closed.
			timer.Reset(heartbeat)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		timer.Stop()
		_ = file.Close()
	}
}

func lockedRange(name string, length int64) unix.Flock_t {
	sum := sha256.Sum256([]byte(name))
	return unix.Flock_t{Type: unix.F_WRLCK, Start: int64(binary.BigEndian.Uint64(sum[:]) >> 2), Len: length}
}

func (s *Store) tryLockFile(lock func(fd uintptr) error) (file *os.File, err error) {
	s.locked.Store(true)
	err = s.inFolder(lockFile, func() error {
		file, err = s.tryLock(lockFile, os.O_RDWR|os.O_CREATE, lock)
		return err
	})
	if err == nil {
		s.giveToOwner(lockFile)
	}
	return file, err
}

// lockRange with a length of 0 locks everything from its start on.
func lockRange(bytes unix.Flock_t) func(fd uintptr) error {
	return func(fd uintptr) error { return unix.FcntlFlock(fd, setOpenFileLock, &bytes) }
}

func flock(fd uintptr) error { return unix.Flock(int(fd), unix.LOCK_EX|unix.LOCK_NB) }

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
	if file, err := s.tryLock(lockFile, os.O_RDWR, lockRange(unix.Flock_t{Type: unix.F_WRLCK})); err == nil {
		_ = s.root.Remove(lockFile)
		_ = file.Close()
	}
}
