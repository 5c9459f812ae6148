// Package shm keeps arrays in shared memory, where they outlive the process that wrote them.
package shm

import (
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Array is a growing array whose elements never move. T must hold no pointers.
// It is not safe for concurrent use, though distinct elements are.
type Array[T any] struct {
	file     *os.File
	perChunk int
	chunks   [][]T
}

// Open maps the array that a file from NewFile holds. With a nil file, the array is in this process's own memory.
// It grows by perChunk elements, whose size together must be a multiple of 64 KiB, the largest page size.
func Open[T any](file *os.File, perChunk int) (*Array[T], error) {
	a := &Array[T]{file: file, perChunk: perChunk}
	if file == nil {
		return a, nil
	}
	info, err := file.Stat()
	for err == nil && int64(len(a.chunks))*a.chunkSize() < info.Size() {
		err = a.mapNext()
	}
	return a, err
}

// Len is the number of elements, used or not.
func (a *Array[T]) Len() int { return len(a.chunks) * a.perChunk }

// At returns the element at index, which must be below Len.
func (a *Array[T]) At(index int) *T { return &a.chunks[index/a.perChunk][index%a.perChunk] }

// Grow adds a chunk of zero elements. They take memory only once they are touched.
func (a *Array[T]) Grow() error {
	if a.file == nil {
		a.chunks = append(a.chunks, make([]T, a.perChunk))
		return nil
	}
	if err := a.file.Truncate(int64(len(a.chunks)+1) * a.chunkSize()); err != nil {
		return fmt.Errorf("shared memory cannot grow: %w", err)
	}
	return a.mapNext()
}

func (a *Array[T]) chunkSize() int64 {
	var element T
	return int64(a.perChunk) * int64(unsafe.Sizeof(element))
}

func (a *Array[T]) mapNext() error {
	offset := int64(len(a.chunks)) * a.chunkSize()
	memory, err := unix.Mmap(int(a.file.Fd()), offset, int(a.chunkSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("shared memory cannot be mapped: %w", err)
	}
	a.chunks = append(a.chunks, unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), a.perChunk))
	return nil
}
