package job

import (
	"archive/zip"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"slices"

	"golang.org/x/sync/semaphore"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/archive"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/daemon"
	"github.com/atomcache/atomcache/mirror"
)

// parallelExports stays within the connections that a mount allows one guest, also with many jobs.
const parallelExports = 4

// sharedRoot is a root that the job may only read. It is another user's mount, or plain files.
type sharedRoot struct {
	path      string
	files     *listedAtoms
	mirrors   map[string]mirror.Source // by catalog
	exports   *semaphore.Weighted
	maxExport int64
	tookDraft func(atom.ID)
}

// newSharedRoot takes a maxAtomSize of 0 for no limit.
func newSharedRoot(path string, maxAtomSize int64, tookDraft func(atom.ID)) *sharedRoot {
	r := &sharedRoot{
		path: path, mirrors: map[string]mirror.Source{}, exports: semaphore.NewWeighted(parallelExports),
		maxExport: math.MaxInt64, tookDraft: tookDraft,
	}
	if maxAtomSize > 0 && maxAtomSize < math.MaxInt64-archive.MaxSize {
		r.maxExport = maxAtomSize + archive.MaxSize // This leaves room for the names of the files.
	}
	r.files = &listedAtoms{root: os.DirFS(path), classes: map[string][]fs.DirEntry{}}
	catalogs, _ := fs.ReadDir(r.files.root, ".") // A root that cannot be read has nothing to give.
	for _, catalog := range catalogs {
		if name := catalog.Name(); atom.ValidName(name) {
			r.mirrors[name] = r.asMirror(name, r.files)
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

// Is implements cache.SharedRoot.
func (r *sharedRoot) Is(source mirror.Source) bool {
	return !source.Canonical && source.Name() == r.path
}

// List implements cache.SharedRoot.
func (r *sharedRoot) List(catalog string) (listed []fetch.Listed) {
	classes, _ := fs.ReadDir(r.files.root, catalog)
	for _, class := range classes {
		folder := catalog + "/" + class.Name()
		for _, entry := range r.files.entries(folder) {
			if id, err := atom.ParseID(folder + "/" + entry.Name()); err == nil {
				listed = append(listed, fetch.Listed{ID: id})
			}
		}
	}
	slices.SortFunc(listed, func(a, b fetch.Listed) int { return a.ID.Compare(b.ID) })
	return listed
}

// Ask implements cache.SharedRoot.
func (r *sharedRoot) Ask(ctx context.Context, id atom.ID, ask func(mirror.Source) error) error {
	byPath, hasCatalog := r.mirrors[id.Catalog]
	if !hasCatalog || !r.files.lists(id.Catalog+"/"+id.Class, id.Name()) {
		return atom.Errorf(atom.NotFound, "it is not cached there")
	}
	var spool archive.Spool
	defer func() { _ = spool.Close() }()
	err := r.exportDraft(ctx, id, &spool)
	if errors.Is(err, daemon.ErrCannotExport) {
		return ask(byPath)
	} else if err != nil {
		return atom.Errorf(atom.Unreachable, "the mount's answer was cut short: %w", err)
	}
	draft, err := zip.NewReader(&spool, spool.Size())
	switch {
	case err != nil:
		return atom.Errorf(atom.Inconclusive, "the mount did not hand the atom over; see `atoms cache inspect %s`", id)
	case len(draft.File) == 0:
		return ask(byPath) // It has no draft that a read could make it replace.
	}
	if err = ask(r.asMirror(id.Catalog, draft)); err == nil {
		r.tookDraft(id)
	}
	return err
}

func (r *sharedRoot) exportDraft(ctx context.Context, id atom.ID, to io.Writer) error {
	if err := r.exports.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.exports.Release(1)
	answer, err := daemon.ExportDraft(ctx, r.path, id)
	if err != nil {
		return err
	}
	defer func() { _ = answer.Close() }()
	_, err = io.Copy(to, io.LimitReader(answer, r.maxExport))
	return err
}
