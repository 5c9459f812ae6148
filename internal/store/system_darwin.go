package store

import (
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const setOpenFileLock = 90 // F_OFD_SETLK, which x/sys lacks here

func exchangeAt(dirA int, a string, dirB int, b string) error {
	return unix.RenameatxNp(dirA, a, dirB, b, unix.RENAME_SWAP)
}

// openBeneath leaves every path to os.Root.
func openBeneath(*os.File, string, int, fs.FileMode) (*os.File, error) { return nil, nil }

func startWriteback(*os.File) {}
