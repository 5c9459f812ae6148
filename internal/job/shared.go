package job

import (
	"io/fs"
	"maps"
	"math"
	"os"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/mirror"
)

// withSharedRoot adds a root that the job may only read to the settings, as the last mirror of each of its catalogs.
// It also returns those mirrors.
func (s *storage) withSharedRoot(settings cache.Settings) (cache.Settings, map[string]mirror.Source) {
	if s.sharedRoot == "" {
		return settings, nil
	}
	files := &listedAtoms{root: os.DirFS(s.sharedRoot), classes: map[string][]fs.DirEntry{}}
	catalogs, _ := fs.ReadDir(files.root, ".") // A root that cannot be read has nothing to give.
	mirrors := map[string]mirror.Source{}
	settings.Sources = maps.Clone(settings.Sources)
	for _, catalog := range catalogs {
		if name := catalog.Name(); atom.ValidName(name) {
			mirrors[name] = mirror.Source{Source: fetch.FromFS(name, s.sharedRoot, files), Priority: math.MaxInt64}
			settings.Sources[name] = append(slices.Clone(settings.Sources[name]), mirrors[name])
		}
	}
	return settings, mirrors
}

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
	l.mu.Lock()
	defer l.mu.Unlock()
	entries, read := l.classes[class]
	if !read {
		entries, _ = fs.ReadDir(l.root, class) // They come sorted.
		l.classes[class] = entries
	}
	byName := func(e fs.DirEntry, name string) int { return strings.Compare(e.Name(), name) }
	_, found := slices.BinarySearchFunc(entries, name, byName)
	return found
}
