package fetch

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"

	"github.com/atomcache/atomcache/atom"
)

// folderOrigin reads from files if that is set, else from the folder at path.
// Its errors leave the path out, since they may be kept in a cache root.
type folderOrigin struct {
	path  string
	files fs.FS
}

// with opens the folder anew each time: it may be a mount that comes and goes.
func (f folderOrigin) with(use func(fs.FS) error) error {
	if f.files != nil {
		return use(f.files)
	}
	root, err := os.OpenRoot(f.path)
	if err != nil {
		return atom.Errorf(atom.Unreachable, "the source's folder cannot be opened: %w", withoutPath(err))
	}
	defer root.Close()
	return use(root.FS())
}

func (f folderOrigin) get(_ context.Context, q query, consume func(io.Reader) error) (reply, error) {
	return reply{}, f.with(func(files fs.FS) error {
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
		return consume(fileReader{file})
	})
}

func (f folderOrigin) list(_ context.Context, folder string) (names []string, err error) {
	err = f.with(func(files fs.FS) error {
		return fs.WalkDir(files, folder, func(name string, entry fs.DirEntry, err error) error {
			switch {
			case err != nil:
				return folderError(err)
			case len(names) > atom.MaxFiles:
				return fs.SkipAll // enough for the caller to refuse
			case entry.Type().IsRegular():
				names = append(names, strings.TrimPrefix(name, folder+"/"))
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
	for _, sibling := range siblings {
		if sibling.Name() != path.Base(name) && strings.EqualFold(sibling.Name(), path.Base(name)) && path.Base(name) != optionalName {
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
