package atomcache

import (
	"io"
	"io/fs"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// info describes a file or folder as the mount does.
type info struct {
	name     string
	size     int64
	mode     fs.FileMode
	modified time.Time
}

func folderInfo(name string, modified time.Time) info {
	return info{name: name, mode: fs.ModeDir | 0o755, modified: modified}
}

func (i info) Name() string       { return i.name }
func (i info) Size() int64        { return i.size }
func (i info) Mode() fs.FileMode  { return i.mode }
func (i info) ModTime() time.Time { return i.modified }
func (i info) IsDir() bool        { return i.mode.IsDir() }
func (i info) Sys() any           { return nil }

// file is an open file. It can also seek, and read at an offset.
type file struct {
	*io.SectionReader
	info    info
	release func()
}

func (f *file) Stat() (fs.FileInfo, error) { return f.info, nil }

func (f *file) Close() error {
	f.release()
	return nil
}

// folder is an open folder, with the entries that it had when it was opened.
type folder struct {
	info info

	mu      sync.Mutex
	entries []fs.DirEntry // Those that ReadDir is yet to give.
}

func (d *folder) Stat() (fs.FileInfo, error) { return d.info, nil }
func (d *folder) Close() error               { return nil }

func (d *folder) Read([]byte) (int, error) {
	return 0, pathError("read", d.info.name, atom.Errorf(atom.Usage, "%w: it is a folder", fs.ErrInvalid))
}

func (d *folder) ReadDir(n int) ([]fs.DirEntry, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if n > 0 && len(d.entries) == 0 {
		return nil, io.EOF
	}
	if n <= 0 || n > len(d.entries) {
		n = len(d.entries)
	}
	next := d.entries[:n:n]
	d.entries = d.entries[n:]
	return next, nil
}
