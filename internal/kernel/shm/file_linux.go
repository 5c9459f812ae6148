package shm

import (
	"os"

	"golang.org/x/sys/unix"
)

// NewFile returns an empty file in memory, which lasts while any process has it open. The name shows in /proc.
func NewFile(name string) (*os.File, error) {
	fd, err := unix.MemfdCreate(name, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	return os.NewFile(uintptr(fd), name), nil
}
