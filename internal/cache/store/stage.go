package store

import (
	"bytes"
	"crypto/sha256"
	"io"
	"os"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/atomcache/atomcache/atom"
)

// smallFolder is how much of an atom waits in memory for its commit, so that its reader need not.
const smallFolder = 1 << 20

// Stage returns an empty Folder to Put files in. If the disk takes no writes, the folders
// being staged may keep spillLimit bytes in memory between them.
func (s *Store) Stage(spillLimit int64) *Folder { return &Folder{store: s, spillLimit: spillLimit} }

// Put streams r into a staged file, in place of any of that name. It passes on r's error.
func (f *Folder) Put(name string, r io.Reader) (atom.File, error) {
	f.drop(func(other string) bool { return other == name })
	head := newBlock()
	defer blockPool.Put(head)
	n, atEnd, err := fill(r, head[:])
	if err != nil {
		return atom.File{}, err
	}
	var staged file
	if atEnd && (name == atom.ManifestName || f.sizeInMemory()+n <= smallFolder) {
		staged.data = append([]byte{}, head[:n]...)
		staged.Size, staged.Digest = int64(n), sha256.Sum256(staged.data)
	} else if atEnd {
		staged, err = f.stream(name, bytes.NewReader(head[:n]))
	} else {
		staged, err = f.stream(name, io.MultiReader(bytes.NewReader(head[:n]), r))
	}
	if err != nil {
		return atom.File{}, err
	}
	staged.Name = name
	f.mu.Lock()
	defer f.mu.Unlock()
	i, _ := f.find(name)
	f.files = slices.Insert(f.files, i, staged)
	return staged.File, nil
}

func (f *Folder) sizeInMemory() (size int) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for i := range f.files {
		size += len(f.files[i].data)
	}
	return size
}

func (f *Folder) stream(name string, r io.Reader) (staged file, err error) {
	out := spillWriter{folder: f}
	dir, fault := f.stagingDir()
	if out.fault = fault; fault == nil {
		out.disk, out.fault = f.store.create(dir + "/" + name)
	}
	staged.File, staged.tags, err = digestLarge(r, out.write)
	if out.disk != nil {
		if info, statErr := fstat(out.disk); statErr == nil {
			staged.stamp = stampOf(info)
		}
		if closeErr := out.disk.Close(); err == nil && out.fault == nil {
			err = diskError(closeErr)
		}
		if err != nil || out.fault != nil {
			_, staged.stamp = f.store.removeAll(dir+"/"+name), stamp{}
		}
	}
	staged.data = out.memory
	return staged, err
}

func (f *Folder) stagingDir() (dir string, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.dir == "" {
		f.dir, err = f.store.workPath()
	}
	return f.dir, err
}

// spillWriter writes to disk, and moves to memory when the disk fails.
type spillWriter struct {
	folder  *Folder
	disk    *os.File
	written int64
	fault   error
	memory  []byte
}

func (w *spillWriter) write(block []byte) error {
	if w.fault == nil {
		if _, w.fault = w.disk.Write(block); w.fault == nil {
			w.written += int64(len(block))
			return nil
		}
	}
	if w.memory == nil {
		if err := w.reserve(w.written); err != nil {
			return err
		}
		if w.memory = make([]byte, w.written); w.written > 0 {
			if _, err := w.disk.ReadAt(w.memory, 0); err != nil {
				return diskError(err)
			}
		}
	}
	if err := w.reserve(int64(len(block))); err != nil {
		return err
	}
	w.memory = append(w.memory, block...)
	return nil
}

func (w *spillWriter) reserve(size int64) error {
	f := w.folder
	f.mu.Lock()
	defer f.mu.Unlock()
	f.spilled += size
	if f.store.spilled.Add(size) > f.spillLimit {
		return atom.Errorf(atom.Storage, "the atom fits neither on the cache's disk (%w) nor in memory_size (%s); make room",
			w.fault, humanize.IBytes(uint64(f.spillLimit)))
	}
	return nil
}

// Finish ends the staging: it drops every file that is not among files.
func (f *Folder) Finish(files []atom.File) {
	f.drop(func(name string) bool { _, kept := atom.FindFile(files, name); return !kept })
	f.mu.Lock()
	defer f.mu.Unlock()
	f.store.spilled.Add(-f.spilled)
	f.spilled = 0
}

func (f *Folder) drop(unwanted func(name string) bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.files = slices.DeleteFunc(f.files, func(file file) bool {
		if unwanted(file.Name) && file.data == nil {
			f.removeStaged(file.Name)
		}
		return unwanted(file.Name)
	})
}
