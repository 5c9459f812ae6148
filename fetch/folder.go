package fetch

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
	"syscall"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// folderOrigin reads from files if that is set, else from the folder at path.
// Its errors leave the path out, since they may be kept in a cache root.
type folderOrigin struct {
	files fs.FS

	path    string
	timeout time.Duration
	calls   chan struct{} // has a place for each call to the disk that has not returned
}

func diskFolder(path string, timeout time.Duration) folderOrigin {
	return folderOrigin{path: path, timeout: timeout, calls: make(chan struct{}, maxDiskCalls)}
}

func (f folderOrigin) timedFS(ctx context.Context, files fs.FS) *timedFS {
	return &timedFS{files: files, ctx: ctx, timeout: f.timeout, calls: f.calls}
}

// with opens the folder anew each time: it may be a mount that comes and goes.
func (f folderOrigin) with(ctx context.Context, use func(fs.FS) error) error {
	if f.files != nil {
		return use(f.files)
	}
	disk := f.timedFS(ctx, nil)
	root, err := timed(disk, func() (*os.Root, error) { return os.OpenRoot(f.path) })
	if err != nil {
		return atom.Errorf(atom.Unreachable, "the source's folder cannot be opened: %w", withoutPath(err))
	}
	defer root.Close()
	disk.files = root.FS()
	err = use(disk)
	return cmp.Or(disk.failure, err)
}

// checkNotEmpty takes an empty folder for an outage, since that is how a share looks while it is not mounted.
func (f folderOrigin) checkNotEmpty(ctx context.Context) error {
	return f.with(ctx, func(files fs.FS) error {
		entries, err := fs.ReadDir(files, ".")
		isContent := func(e fs.DirEntry) bool { return !atom.IsLitter(e.Name()) && e.Name() != "lost+found" }
		if err != nil || slices.ContainsFunc(entries, isContent) {
			return nil // A folder can give files by name without allowing a listing.
		}
		return atom.Errorf(atom.Unreachable, "%w", errEmptyFolder)
	})
}

func (f folderOrigin) get(ctx context.Context, q query, consume func(io.Reader) error) (r reply, err error) {
	err = f.with(ctx, func(files fs.FS) error {
		info, err := lstatWithoutLinks(files, q.path)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return missing(files, q.path)
		case err != nil:
			return folderError(err)
		case !info.Mode().IsRegular():
			return atom.Errorf(atom.Invalid, "it is no regular file, or lies behind a symbolic link; put the file itself there")
		case info.Size() > q.maxSize:
			return errTooLarge
		}
		file, err := files.Open(q.path)
		if err != nil {
			return folderError(err)
		}
		defer file.Close()
		r.modified = info.ModTime()
		return consume(fileReader{file})
	})
	return r, err
}

func (f folderOrigin) list(ctx context.Context, folder string) (names []string, err error) {
	litter := 0
	err = f.with(ctx, func(files fs.FS) error {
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
			case litter < maxLitter:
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

// missing tells an absent file from one whose name came from a disk that ignores letter case.
func missing(files fs.FS, name string) error {
	siblings, _ := fs.ReadDir(files, path.Dir(name))
	base := path.Base(name)
	for _, sibling := range siblings {
		if sibling.Name() != base && strings.EqualFold(sibling.Name(), base) && base != guessedName {
			return atom.Errorf(atom.Invalid, "the source has it as %q; letter case matters, so rename it", sibling.Name())
		}
	}
	return atom.Errorf(atom.NotFound, "no such file")
}

func folderError(err error) error {
	errno, isErrno := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errno == syscall.ENOTDIR:
		return atom.Errorf(atom.NotFound, "no such file")
	case errors.Is(err, errTimeout):
		return err
	case !isErrno || errno == syscall.ELOOP:
		return atom.Errorf(atom.Invalid, "a symbolic link leads out of the source, or nowhere: %w", withoutPath(err))
	case errors.Is(err, fs.ErrPermission):
		return atom.Errorf(atom.Inconclusive, "%w; make the source readable", errno)
	}
	return atom.Errorf(atom.Unreachable, "%w", errno)
}

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

// fileReader blames a failed read on the source, and not on the stage that reads from it.
type fileReader struct{ io.Reader }

func (r fileReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = atom.Errorf(atom.Unreachable, "%w", withoutPath(err))
	}
	return n, err
}
