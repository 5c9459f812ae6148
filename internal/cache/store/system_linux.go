package store

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const getOpenFileLock, setOpenFileLock = unix.F_OFD_GETLK, unix.F_OFD_SETLK

func exchangeAt(dirA int, a string, dirB int, b string) error {
	return unix.Renameat2(dirA, a, dirB, b, unix.RENAME_EXCHANGE)
}

// openBeneath confines a path as os.Root does, in one system call instead of two for each folder.
// It returns errors.ErrUnsupported where os.Root should have its say: Linux before 5.6, or any unusual failure.
func openBeneath(dir *os.File, name string, flags int, mode fs.FileMode) (fd int, err error) {
	raw, err := dir.SyscallConn()
	if err != nil {
		return -1, errors.ErrUnsupported
	}
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Resolve: unix.RESOLVE_BENEATH}
	if flags&os.O_CREATE != 0 {
		how.Mode = uint64(mode)
	}
	closed := raw.Control(func(dirFD uintptr) { fd, err = unix.Openat2(int(dirFD), name, &how) })
	switch {
	case errors.Is(err, unix.ENOENT):
		return -1, &fs.PathError{Op: "open", Path: name, Err: err}
	case err != nil || closed != nil:
		return -1, errors.ErrUnsupported
	}
	return fd, nil
}

const (
	parallelSyncs = 8
	// For fewer files, such as those of one small atom, waking other threads costs readers more than it saves.
	minParallelSyncs = 5
)

// syncAll returns the error of each file, by position. Syncs that overlap share the disk's cache flushes.
func (s *Store) syncAll(names []string) []error {
	var outcomes map[int]error
	if len(names) >= minSyncsAtOnce {
		outcomes = s.syncAtOnce(names)
	}
	failures := make([]error, len(names))
	var group errgroup.Group
	group.SetLimit(parallelSyncs)
	for i, name := range names {
		var synced bool
		switch failures[i], synced = outcomes[i]; {
		case synced:
		case len(names) < minParallelSyncs:
			failures[i] = s.sync(name)
		default:
			group.Go(func() error { failures[i] = s.sync(name); return nil })
		}
	}
	_ = group.Wait() // The failures are kept by position.
	return failures
}
