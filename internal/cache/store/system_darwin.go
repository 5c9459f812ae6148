package store

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const getOpenFileLock, setOpenFileLock = 92, 90 // F_OFD_GETLK and F_OFD_SETLK, which x/sys lacks here

func exchangeAt(dirA int, a string, dirB int, b string) error {
	return unix.RenameatxNp(dirA, a, dirB, b, unix.RENAME_SWAP)
}

// openBeneath leaves every path to os.Root.
func openBeneath(*os.File, string, int, fs.FileMode) (int, error) { return -1, errors.ErrUnsupported }

// syncAtOnce leaves every file to the caller.
func (*Store) syncAtOnce([]string) map[int]error { return nil }
