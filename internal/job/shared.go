package job

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"math"
	"os"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/daemon"
	"github.com/atomcache/atomcache/mirror"
)

// sharedRoot is a root that the job may only read. It is another user's mount, or plain files.
type sharedRoot struct {
	path      string
	files     *listedAtoms
	mirrors   map[string]mirror.Source // by catalog
	exports   *exporter
	tookDraft func(atom.ID)
}

func newSharedRoot(exports *exporter, tookDraft func(atom.ID)) *sharedRoot {
	r := &sharedRoot{path: exports.root, mirrors: map[string]mirror.Source{}, exports: exports, tookDraft: tookDraft}
	r.files = &listedAtoms{root: os.DirFS(r.path), classes: map[string][]fs.DirEntry{}}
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
func (r *sharedRoot) Ask(ctx context.Context, id atom.ID, ask func(cache.Source) error) error {
	byPath, hasCatalog := r.mirrors[id.Catalog]
	if !hasCatalog || !r.files.lists(id.Catalog+"/"+id.Class, id.Name()) {
		return atom.Errorf(atom.NotFound, "it is not cached there")
	}
	got, err := r.exports.get(ctx, id)
	if errors.Is(err, daemon.ErrCannotExport) {
		return ask(cache.Source{Source: byPath})
	} else if err != nil {
		return err
	}
	defer got.release()
	err = ask(cache.Source{Source: r.asMirror(id.Catalog, got.files), ValidatedAt: got.ValidatedAt})
	if err == nil && !got.Permanent {
		r.tookDraft(id)
	}
	return err
}
