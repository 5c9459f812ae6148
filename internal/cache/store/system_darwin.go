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

// syncAtOnce sends each file but the last to the drive, and has only the last flush the drive's cache, which takes far
// longer. (*os.File).Sync is F_FULLFSYNC here. If the last cannot be opened, every file is left to the caller.
func (s *Store) syncAtOnce(names []string) map[int]error {
	outcomes := map[int]error{}
	for i, name := range names {
		file, err := s.open(name)
		if err != nil {
			continue
		}
		if i < len(names)-1 {
			outcomes[i] = unix.Fsync(int(file.Fd()))
		} else {
			outcomes[i] = file.Sync()
		}
		_ = file.Close()
	}
	if err, flushed := outcomes[len(names)-1]; !flushed || err != nil {
		return nil
	}
	return outcomes
}

const minSyncsAtOnce = 2
