// Package folder gets files from a folder on disk, which may be a share that hangs, or from an fs.FS.
package folder

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/text/spelling"
)

// Folder reads from files if that is set, else from the folder at path.
// Its errors leave the path out, since they may be kept in a cache root.
type Folder struct {
	files fs.FS

	path    string
	timeout time.Duration
	calls   chan struct{} // has a place for each call to the disk that has not returned

	given *given // It is nil unless the folder is Watched.
}

// given is the files that Get has opened, as they were then.
type given struct {
	mu    sync.Mutex
	files map[string]fs.FileInfo
}

// OnDisk returns the folder at path. A call to the disk that takes longer than timeout is given up.
func OnDisk(path string, timeout time.Duration) Folder {
	return Folder{path: path, timeout: timeout, calls: make(chan struct{}, maxDiskCalls)}
}

// FromFS returns files as a Folder.
func FromFS(files fs.FS) Folder { return Folder{files: files} }

// ReadFile hands consume a regular file anywhere on the disk, within the timeout of a Folder that is OnDisk.
func (f Folder) ReadFile(ctx context.Context, name string, maxSize int64, consume func(io.Reader) error) error {
	dir, base := f.timedFS(ctx, os.DirFS(path.Dir(name))), path.Base(name)
	info, err := dir.Stat(base)
	switch {
	case err == nil && !info.Mode().IsRegular():
		err = errors.New("it is no regular file")
	case err == nil && info.Size() > maxSize:
		return source.ErrTooLarge
	}
	var file fs.File
	if err == nil {
		file, err = dir.Open(base)
	}
	if err != nil {
		return atom.Errorf(atom.Unreachable, "the file cannot be opened: %w", source.WithoutPath(err))
	}
	defer file.Close()
	return consume(fileReader{file})
}

func (f Folder) timedFS(ctx context.Context, files fs.FS) *timedFS {
	return &timedFS{files: files, ctx: ctx, timeout: f.timeout, calls: f.calls}
}

// With opens the folder anew each time: it may be a mount that comes and goes.
func (f Folder) With(ctx context.Context, use func(fs.FS) error) error {
	if f.files != nil {
		return use(f.files)
	}
	disk := f.timedFS(ctx, nil)
	root, err := timed(disk, func() (*os.Root, error) { return os.OpenRoot(f.path) })
	if err != nil && strings.HasSuffix(err.Error(), syscall.ENOTDIR.Error()) { // OpenRoot does not give the errno.
		return atom.Errorf(atom.Unreachable, "the source is no folder; an archive must be a .tar.gz, .tgz or .zip, and be named so")
	} else if err != nil {
		return atom.Errorf(atom.Unreachable, "the source's folder cannot be opened: %w", source.WithoutPath(err))
	}
	defer root.Close()
	disk.files = root.FS()
	err = use(disk)
	return cmp.Or(disk.failure, err)
}

// CheckNotEmpty takes an empty folder for an outage, since that is how a share looks while it is not mounted.
func (f Folder) CheckNotEmpty(ctx context.Context) error {
	return f.With(ctx, func(files fs.FS) error {
		entries, err := fs.ReadDir(files, ".")
		isContent := func(e fs.DirEntry) bool { return !atom.IsLitter(e.Name()) && e.Name() != "lost+found" }
		if err != nil || slices.ContainsFunc(entries, isContent) {
			return nil // A folder can give files by name without allowing a listing.
		}
		return atom.Errorf(atom.Unreachable, "%w", source.ErrEmptyFolder)
	})
}

// Get implements source.Files.
func (f Folder) Get(ctx context.Context, q source.Query, consume func(io.Reader) error) (r source.Reply, err error) {
	err = f.With(ctx, func(files fs.FS) error {
		info, err := lstatWithoutLinks(files, q.Path)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return missing(files, q.Path)
		case err != nil:
			return folderError(err)
		case !info.Mode().IsRegular():
			return atom.Errorf(atom.Invalid, "it is no regular file, or lies behind a symbolic link; put the file itself there")
		case info.Size() > q.MaxSize:
			return source.ErrTooLarge
		}
		file, err := files.Open(q.Path)
		if err != nil {
			return folderError(err)
		}
		defer file.Close()
		if r.Modified = info.ModTime(); f.given != nil {
			f.given.mu.Lock()
			f.given.files[q.Path] = info
			f.given.mu.Unlock()
		}
		return consume(fileReader{file})
	})
	return r, err
}

// Watched returns a Folder like f that can tell whether the files that it has given have Changed.
func (f Folder) Watched() Folder {
	if f.files == nil {
		f.given = &given{files: map[string]fs.FileInfo{}}
	}
	return f
}

// Changed reports whether a file that a Watched folder has given is no longer there as it was. No Get may be running.
func (f Folder) Changed(ctx context.Context) (changed bool, err error) {
	if f.given == nil || len(f.given.files) == 0 {
		return false, nil
	}
	err = f.With(ctx, func(files fs.FS) error {
		for name, before := range f.given.files {
			now, err := fs.Lstat(files, name)
			changed = changed || err != nil || !os.SameFile(before, now) || !now.ModTime().Equal(before.ModTime()) || now.Size() != before.Size()
		}
		return nil
	})
	return changed, err
}

// List implements source.Files.
func (f Folder) List(ctx context.Context, folder string) (names []string, err error) {
	litter := 0
	err = f.With(ctx, func(files fs.FS) error {
		return fs.WalkDir(files, folder, func(name string, entry fs.DirEntry, err error) error {
			name = strings.TrimPrefix(name, folder+"/")
			switch {
			case err != nil && atom.IsLitter(name):
			case err != nil:
				return folderError(err)
			case len(names)-litter > atom.MaxFiles:
				return fs.SkipAll // That is enough for the caller to refuse the atom.
			case !entry.Type().IsRegular():
			case !atom.IsLitter(name):
				names = append(names, name)
			case litter < source.MaxLitter:
				names, litter = append(names, name), litter+1
			}
			return nil
		})
	})
	return names, err
}

// lstatWithoutLinks stops at the first link on the way, which could lead to a checkout's .git.
func lstatWithoutLinks(files fs.FS, name string) (info fs.FileInfo, err error) {
	walked := ""
	for part := range strings.SplitSeq(name, "/") {
		walked = path.Join(walked, part)
		if info, err = fs.Lstat(files, walked); err != nil || info.Mode()&fs.ModeSymlink != 0 {
			break
		}
	}
	return info, err
}

// missing tells an absent file from one whose name came from a disk that takes several spellings for one.
func missing(files fs.FS, name string) error {
	siblings, _ := fs.ReadDir(files, path.Dir(name))
	base := path.Base(name)
	for _, sibling := range siblings {
		if base != source.GuessedName && spelling.Twin(base, []string{sibling.Name()}) != "" {
			return source.TwinError(sibling.Name(), base)
		}
	}
	return atom.Errorf(atom.NotFound, "no such file")
}

func folderError(err error) error {
	errno, isErrno := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errno == syscall.ENOTDIR:
		return atom.Errorf(atom.NotFound, "no such file")
	case errors.Is(err, source.ErrTimeout):
		return err
	case !isErrno || errno == syscall.ELOOP:
		return atom.Errorf(atom.Invalid, "a symbolic link leads out of the source, or nowhere: %w", source.WithoutPath(err))
	case errors.Is(err, fs.ErrPermission):
		return atom.Errorf(atom.Inconclusive, "%w; make the source readable", errno)
	}
	return atom.Errorf(atom.Unreachable, "%w", errno)
}

// fileReader blames a failed read on the source, and not on the stage that reads from it.
type fileReader struct{ io.Reader }

func (r fileReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = atom.Errorf(atom.Unreachable, "%w", source.WithoutPath(err))
	}
	return n, err
}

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
	expired := make(chan struct{})
	defer schedule.AfterFunc(t.timeout, func() { close(expired) }).Stop()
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
		case <-expired:
			t.failure = source.TimeoutError(t.timeout)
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
