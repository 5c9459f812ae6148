package store

import (
	"cmp"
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

// syncAll returns the error of each file, by position. It sends each file to the drive, and then has the drive flush its
// cache once, which takes far longer. (*os.File).Sync is that F_FULLFSYNC here.
func (s *Store) syncAll(names []string) []error {
	failures := make([]error, len(names))
	for i, name := range names {
		file, err := s.open(name)
		if failures[i] = err; err == nil {
			failures[i] = cmp.Or(unix.Fsync(int(file.Fd())), file.Close())
		}
	}
	flushErr := s.sync(".")
	for i := range failures {
		failures[i] = cmp.Or(failures[i], flushErr)
	}
	return failures
}
