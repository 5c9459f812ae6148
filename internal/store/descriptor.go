package store

import (
	"errors"
	"io"
	"io/fs"

	"golang.org/x/sys/unix"
)

// descriptor is a file that is open for a few calls in a row. A commit or a scan opens several,
// and an os.File would add two system calls and a finalizer to each.
type descriptor int

func (s *Store) openDescriptor(name string, flags int, mode fs.FileMode) (descriptor, error) {
	if s.root == nil {
		return -1, fs.ErrNotExist
	}
	if fd, err := openBeneath(s.self, name, flags, mode); !errors.Is(err, errors.ErrUnsupported) {
		return descriptor(fd), err
	}
	file, err := s.root.OpenFile(name, flags, mode)
	if err != nil {
		return -1, err
	}
	defer file.Close()
	fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	return descriptor(fd), err
}

func (d descriptor) Read(p []byte) (int, error) {
	for {
		n, err := unix.Read(int(d), p)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return 0, err
		case n == 0 && len(p) > 0:
			return 0, io.EOF
		default:
			return n, nil
		}
	}
}

func (d descriptor) Write(p []byte) (written int, err error) {
	for written < len(p) {
		n, err := unix.Write(int(d), p[written:])
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return written, err
		case n == 0:
			return written, io.ErrShortWrite
		default:
			written += n
		}
	}
	return written, nil
}

func (d descriptor) stat() (stat unix.Stat_t, err error) {
	err = unix.Fstat(int(d), &stat)
	return stat, err
}

func (d descriptor) Close() error { return unix.Close(int(d)) }
