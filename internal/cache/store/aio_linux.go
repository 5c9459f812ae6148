package store

import (
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Linux's asynchronous I/O, as in <linux/aio_abi.h>. It takes fsync since 4.18.
type (
	aioRequest struct {
		data       uint64
		_          [2]uint32
		opcode     uint16
		_          int16
		descriptor uint32
		_          [5]uint64
	}
	aioEvent struct {
		data   uint64
		_      uint64
		result int64
		_      int64
	}
)

func (e aioEvent) err() error {
	if e.result < 0 {
		return unix.Errno(-e.result)
	}
	return nil
}

const (
	// A process that exits just after syncAtOnce must wait for the kernel, which is not worth it for a few files.
	minSyncsAtOnce = 32
	aioFsync       = 2
	syncsPerCall   = 32 // This bounds the open descriptors.
)

// syncAtOnce has the kernel run an fsync for each file, all at the same time, so that they share the disk's cache
// flushes and the journal's commits. Filling a root takes a fifth longer with a thread for each.
// It returns the outcome of each fsync, by position. A file without one is left to the caller: the kernel may lack or
// refuse asynchronous I/O, or the file could not be opened.
func (s *Store) syncAtOnce(names []string) (outcomes map[int]error) {
	var context uintptr
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, uintptr(len(names)), uintptr(unsafe.Pointer(&context)), 0); errno != 0 {
		return nil
	}
	// The kernel takes some tens of milliseconds to destroy a context, and the batch need not wait for that.
	defer func() { go unix.Syscall(unix.SYS_IO_DESTROY, context, 0, 0) }() //nolint:errcheck // Exiting frees it too.

	submitted := 0
	for some := range slices.Chunk(names, syncsPerCall) {
		taken := s.submitSyncs(context, some, submitted)
		if submitted += taken; taken < len(some) {
			break
		}
	}
	outcomes = map[int]error{}
	for events := make([]aioEvent, submitted); len(outcomes) < submitted; {
		left := uintptr(submitted - len(outcomes))
		count, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, context, left, left, uintptr(unsafe.Pointer(&events[0])), 0, 0)
		if errno == unix.EINTR {
			continue
		} else if errno != 0 {
			break
		}
		for _, event := range events[:count] {
			outcomes[int(event.data)] = event.err()
		}
	}
	return outcomes
}

// submitSyncs numbers its requests from first on, and returns how many of the leading names the kernel took.
// It needs the descriptors only for a moment, since the kernel holds a file until its fsync ends.
func (s *Store) submitSyncs(context uintptr, names []string, first int) int {
	var requests []*aioRequest
	for i, name := range names {
		file, err := s.open(name)
		if err != nil {
			break
		}
		defer file.Close()
		requests = append(requests, &aioRequest{data: uint64(first + i), opcode: aioFsync, descriptor: uint32(file.Fd())})
	}
	taken, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT,
		context, uintptr(len(requests)), uintptr(unsafe.Pointer(unsafe.SliceData(requests))))
	if errno != 0 {
		return 0
	}
	return int(taken)
}
