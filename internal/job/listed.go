package job

import (
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
)

// listedAtoms is a root with only the atoms that it lists. Naming any other would make its mount fetch that.
type listedAtoms struct {
	root fs.FS

	mu      sync.Mutex
	classes map[string][]fs.DirEntry // by "catalog/class"
}

func (l *listedAtoms) Open(name string) (fs.File, error) {
	if parts := strings.Split(name, "/"); len(parts) > 2 && !l.lists(path.Join(parts[:2]...), parts[2]) {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	return l.root.Open(name)
}

func (l *listedAtoms) lists(class, name string) bool {
	byName := func(e fs.DirEntry, name string) int { return strings.Compare(e.Name(), name) }
	_, found := slices.BinarySearchFunc(l.entries(class), name, byName)
	return found
}

// entries reads a class once, and returns its entries sorted by name.
func (l *listedAtoms) entries(class string) []fs.DirEntry {
	l.mu.Lock()
	defer l.mu.Unlock()
	entries, read := l.classes[class]
	if !read {
		entries, _ = fs.ReadDir(l.root, class)
		l.classes[class] = entries
	}
	return entries
}
