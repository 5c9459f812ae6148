package store

import (
	"errors"
	"io/fs"
	"os"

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
