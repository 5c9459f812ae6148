package fetch

import (
	"context"
	"io/fs"
	"time"

	"github.com/atomcache/atomcache/atom"
)

const (
	// A call to a disk that hangs cannot be ended, and holds a thread. This bounds them for one source.
	maxDiskCalls = 64
	readSize     = 64 << 10
)

// timedFS gives up on a call that takes longer than the timeout, as one to a lost network share
// does. After that it fails at once. It is for one goroutine.
type timedFS struct {
	files   fs.FS
	ctx     context.Context
	timeout time.Duration
	calls   chan struct{}
	failure error
}

// timed runs call on a goroutine of its own, which it abandons if the time runs out.
func timed[T any](t *timedFS, call func() (T, error)) (none T, _ error) {
	type outcome struct {
		value T
		err   error
	}
	timer := time.NewTimer(t.timeout)
	defer timer.Stop()
	calls, done := t.calls, make(chan outcome, 1)
	for t.failure == nil {
		select {
		case calls <- struct{}{}:
			calls = nil // The call has its place, so the next round waits for its outcome.
			go func() {
				value, err := call()
				<-t.calls
				done <- outcome{value, err}
			}()
		case o := <-done:
			return o.value, o.err
		case <-timer.C:
			t.failure = timeoutError(t.timeout)
		case <-t.ctx.Done():
			t.failure = atom.Errorf(atom.Unreachable, "%w", t.ctx.Err())
		}
	}
	return none, t.failure
}

func (t *timedFS) Open(name string) (fs.File, error) {
	file, err := timed(t, func() (fs.File, error) { return t.files.Open(name) })
	if err != nil {
		return nil, err
	}
	return &timedFile{file: file, disk: t}, nil
}

func (t *timedFS) ReadDir(name string) ([]fs.DirEntry, error) {
	return timed(t, func() ([]fs.DirEntry, error) { return fs.ReadDir(t.files, name) })
}

func (t *timedFS) Stat(name string) (fs.FileInfo, error) {
	return timed(t, func() (fs.FileInfo, error) { return fs.Stat(t.files, name) })
}

func (t *timedFS) Lstat(name string) (fs.FileInfo, error) {
	return timed(t, func() (fs.FileInfo, error) { return fs.Lstat(t.files, name) })
}

func (t *timedFS) ReadLink(name string) (string, error) {
	return timed(t, func() (string, error) { return fs.ReadLink(t.files, name) })
}

type timedFile struct {
	file   fs.File
	disk   *timedFS
	buffer []byte // An abandoned read must not write to the caller's memory later.
}

func (f *timedFile) Stat() (fs.FileInfo, error) { return timed(f.disk, f.file.Stat) }

func (f *timedFile) Read(p []byte) (int, error) {
	size := min(len(p), readSize)
	if len(f.buffer) < size {
		f.buffer = make([]byte, size)
	}
	buffer := f.buffer[:size]
	n, err := timed(f.disk, func() (int, error) { return f.file.Read(buffer) })
	return copy(p, buffer[:n]), err
}

func (f *timedFile) Close() error {
	if f.disk.failure != nil {
		go f.file.Close() // It may hang too, and the caller has waited long enough.
		return nil
	}
	_, err := timed(f.disk, func() (struct{}, error) { return struct{}{}, f.file.Close() })
	return err
}
