package store

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const setOpenFileLock = 90 // F_OFD_SETLK, which x/sys lacks here

func exchangeAt(dirA int, a string, dirB int, b string) error {
	return unix.RenameatxNp(dirA, a, dirB, b, unix.RENAME_SWAP)
}

// openBeneath leaves every path to os.Root.
func openBeneath(*os.File, string, int, fs.FileMode) (int, error) { return -1, errors.ErrUnsupported }

// sync also empties the drive's own cache where it can, which fsync does not do here.
func (d descriptor) sync() error {
	if _, err := unix.FcntlInt(uintptr(d), unix.F_FULLFSYNC, 0); !errors.Is(err, unix.ENOTSUP) {
		return err
	}
	return unix.Fsync(int(d))
}

// syncAtOnce leaves every file to the caller.
func (*Store) syncAtOnce([]string) map[int]error { return nil }
