package store

import (
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const setOpenFileLock = unix.F_OFD_SETLK

func exchangeAt(dirA int, a string, dirB int, b string) error {
	return unix.Renameat2(dirA, a, dirB, b, unix.RENAME_EXCHANGE)
}

// openBeneath confines a path as os.Root does, in one system call instead of two for each folder.
// It returns neither file nor error where os.Root should have its say: Linux before 5.6, or any unusual failure.
func openBeneath(dir *os.File, name string, flags int, mode fs.FileMode) (file *os.File, err error) {
	raw, err := dir.SyscallConn()
	if err != nil {
		return nil, nil
	}
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Resolve: unix.RESOLVE_BENEATH}
	if flags&os.O_CREATE != 0 {
		how.Mode = uint64(mode)
	}
	_ = raw.Control(func(dirFD uintptr) {
		if fd, errno := unix.Openat2(int(dirFD), name, &how); errno == nil {
			file = os.NewFile(uintptr(fd), name)
		} else if errno == unix.ENOENT {
			err = &fs.PathError{Op: "open", Path: name, Err: errno}
		}
	})
	return file, err
}

// startWriteback only saves time. The fsync that follows reports any error.
func startWriteback(file *os.File) {
	_ = unix.SyncFileRange(int(file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
}
