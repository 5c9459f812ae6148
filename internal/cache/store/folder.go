package store

import (
	"errors"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// Folder is one version of an atom's files, wherever they are at the moment: in memory, in staging, in their entry,
// or among the content. It holds no descriptor. Bytes that it reads from disk are checked against the digest that
// they had when they were first seen.
type Folder struct {
	store      *Store
	spillLimit int64
	content    string // where to look for a file that has left dir; see FallBackOn

	mu      sync.RWMutex // held for writing across a rename, and for reading while a path is in use
	dir     string       // "" while nothing is on disk
	files   []file       // sorted by name
	spilled int64        // this folder's part of store.spilled
}

type file struct {
	atom.File
	data  []byte // not nil while the file is in memory only
	tags  tags
	stamp stamp
}

// stamp changes when a file is written to or replaced, but not when its folder is renamed.
type stamp struct {
	inode          uint64
	size, modified int64
}

func stampOf(stat unix.Stat_t) stamp { return stamp{stat.Ino, stat.Size, stat.Mtim.Nano()} }

func (f *Folder) find(name string) (int, bool) {
	return slices.BinarySearchFunc(f.files, name, func(f file, name string) int { return strings.Compare(f.Name, name) })
}

// Files describes the files, sorted by name.
func (f *Folder) Files() []atom.File {
	f.mu.RLock()
	defer f.mu.RUnlock()
	files := make([]atom.File, len(f.files))
	for i := range f.files {
		files[i] = f.files[i].File
	}
	return files
}

// Untouched reports whether a file on disk still looks as it did when it was hashed. It reads no content.
func (f *Folder) Untouched(name string) bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	i, ok := f.find(name)
	if !ok || f.files[i].data != nil {
		return ok
	}
	info, err := f.store.lstat(f.dir + "/" + name)
	return err == nil && stampOf(info) == f.files[i].stamp
}

// FallBackOn names the content that has the folder's files if they leave their place. Call it before the folder is shared.
func (f *Folder) FallBackOn(key Key) { f.content = key.Dir() }

func (f *Folder) path() string {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.dir
}

// Restamp takes the place and the stamps of a newer Scan that found the same files.
func (f *Folder) Restamp(scanned *Folder) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.dir, f.files = scanned.dir, scanned.files
}

// InMemory returns the bytes of a file that waits in memory for its commit, or else nil. They must not be changed.
func (f *Folder) InMemory(name string) []byte {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if i, ok := f.find(name); ok {
		return f.files[i].data
	}
	return nil
}

// ReadAt reads like io.ReaderAt, but without an error at the end of the file.
// Bytes that are damaged or gone give an error of the kind atom.Corrupt.
func (f *Folder) ReadAt(name string, p []byte, offset int64) (int, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	i, ok := f.find(name)
	if !ok {
		return 0, atom.Errorf(atom.Corrupt, "%q is missing", name)
	}
	file := &f.files[i]
	if offset >= file.Size || len(p) == 0 {
		return 0, nil
	} else if file.data != nil {
		return copy(p, file.data[offset:]), nil
	}
	p = p[:min(int64(len(p)), file.Size-offset)]
	start, end := int64(0), file.Size
	if file.tags != nil {
		start = offset / chunkSize * chunkSize
		end = min((offset+int64(len(p))+chunkSize-1)/chunkSize*chunkSize, file.Size)
	}
	if end-start == int64(len(p)) {
		return len(p), f.readSpan(file, p, start)
	}
	span := make([]byte, end-start)
	if err := f.readSpan(file, span, start); err != nil {
		return 0, err
	}
	return copy(p, span[offset-start:]), nil
}

func (f *Folder) readSpan(file *file, span []byte, start int64) error {
	err := f.readSpanIn(f.dir, file, span, start)
	if err != nil && f.content != "" && f.readSpanIn(f.content, file, span, start) == nil {
		return nil
	}
	return err
}

func (f *Folder) readSpanIn(dir string, file *file, span []byte, start int64) error {
	onDisk, err := f.store.open(dir + "/" + file.Name)
	if err == nil {
		defer onDisk.Close()
		_, err = onDisk.ReadAt(span, start)
	}
	if err != nil {
		return readError(file.Name, err)
	} else if !file.sound(span, start) {
		return atom.Errorf(atom.Corrupt, "%q differs from its digest", file.Name)
	}
	return nil
}

// Open returns a reader for one file.
func (f *Folder) Open(name string) (verify.Reader, error) { return fileReader{f, name}, nil }

type fileReader struct {
	folder *Folder
	name   string
}

func (r fileReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.folder.ReadAt(r.name, p, offset)
	if err != nil {
		return 0, err
	} else if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (fileReader) Close() error { return nil }

// transient errors say nothing about what is on the disk, and are no reason to purge it.
func transient(err error) bool {
	return isAny(err, unix.EMFILE, unix.ENFILE, unix.ENOMEM, fs.ErrClosed)
}

func readError(name string, err error) error {
	if transient(err) {
		return diskError(err)
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return atom.Errorf(atom.Corrupt, "%q cannot be read: %w", name, err)
}
