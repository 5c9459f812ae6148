package job

import (
	"archive/zip"
	"context"
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/archive"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/daemon"
	"github.com/atomcache/atomcache/mirror"
)

const (
	// parallelExports stays within the commands that a mount lets one guest have waiting, also with many jobs.
	parallelExports = 4
	// An export waits its turn among the same user's commands, which may be long downloads.
	exportTimeout = 5 * time.Second
)

// sharedRoot is a root that the job may only read. It is another user's mount, or plain files.
type sharedRoot struct {
	path    string
	mirrors map[string]mirror.Source // by catalog
	exports *semaphore.Weighted
	busy    atomic.Bool // An export has timed out, so no more are asked for.
}

func newSharedRoot(path string) *sharedRoot {
	r := &sharedRoot{path: path, mirrors: map[string]mirror.Source{}, exports: semaphore.NewWeighted(parallelExports)}
	files := &listedAtoms{root: os.DirFS(path), classes: map[string][]fs.DirEntry{}}
	catalogs, _ := fs.ReadDir(files.root, ".") // A root that cannot be read has nothing to give.
	for _, catalog := range catalogs {
		if name := catalog.Name(); atom.ValidName(name) {
			r.mirrors[name] = r.asMirror(name, files)
		}
	}
	return r
}

func (r *sharedRoot) asMirror(catalog string, files fs.FS) mirror.Source {
	return mirror.Source{Source: fetch.FromFS(catalog, r.path, files), Priority: math.MaxInt64}
}

// addTo makes the root the last mirror of each of its catalogs.
func (r *sharedRoot) addTo(settings cache.Settings) cache.Settings {
	settings.Sources = maps.Clone(settings.Sources)
	for catalog, last := range r.mirrors {
		settings.Sources[catalog] = append(slices.Clone(settings.Sources[catalog]), last)
	}
	return settings
}

// ask is cache.JobOptions.AskShared.
func (r *sharedRoot) ask(ctx context.Context, id atom.ID, ask func(mirror.Source)) {
	source, listed := r.mirrors[id.Catalog]
	if !listed {
		return
	}
	var spool archive.Spool
	defer func() { _ = spool.Close() }()
	r.exportDraft(ctx, id, &spool)
	if draft, err := zip.NewReader(&spool, spool.Size()); err == nil {
		source = r.asMirror(id.Catalog, draft)
	}
	ask(source)
}

// exportDraft needs to report no failure, since only a whole zip file opens.
func (r *sharedRoot) exportDraft(ctx context.Context, id atom.ID, to io.Writer) {
	if r.exports.Acquire(ctx, 1) != nil {
		return
	}
	defer r.exports.Release(1)
	if r.busy.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, exportTimeout)
	defer cancel()
	if answer, err := daemon.ExportDraft(ctx, r.path, id); err == nil {
		_, _ = io.CopyN(to, answer, archive.MaxSize)
		_ = answer.Close()
	}
	if ctx.Err() != nil {
		r.busy.Store(true)
	}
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
