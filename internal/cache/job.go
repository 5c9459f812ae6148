package cache

import (
	"archive/zip"
	"context"
	"io"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// JobOptions are for a cache that serves one command of `atoms run`.
type JobOptions struct {

	// Got hears the outcome of each caller's Get. It must Hold an entry to keep it.
	Got func(id atom.ID, entry *Entry, err error)
	// Warn hears the warnings about the atoms that are served, unless the request has a Warn of its own. It may be nil.
	Warn func(string)
	// Date may give an atom's files another time than that of their arrival. It may be nil, and must not block.
	Date func(id atom.ID, cachedAt time.Time) time.Time
}

// SharedRoot is another user's root. Reading an atom there by its ID could make its mount fetch, replace or remove that.
type SharedRoot interface {
	// Is reports whether a source stands for this root.
	Is(mirror.Source) bool
	// List returns the atoms that the root has of a catalog, sorted. Unlike a source's List, it opens none.
	List(catalog string) []fetch.Listed
	// Ask calls ask with a source that gives the atom as the root has it, and is valid until ask returns.
	// pin may be nil.
	Ask(ctx context.Context, id atom.ID, pin *verify.Pinned, ask func(Asked) error) error
}

func (o *Options) isShared(source mirror.Source) bool { return o.Shared != nil && o.Shared.Is(source) }

// findNearby looks for a pin's files where no network is needed.
func (c *Cache) findNearby(state policy.State, req admitted) (result outcome) {
	ask := func(source Asked) (err error) {
		source.outranked = true
		result, err = c.askSource(source, state, req, nil)
		return err
	}
	if c.askSavedDraft(state.ID, req.Pin, ask) != nil && c.Shared != nil {
		_ = c.Shared.Ask(c.tasks.Context(), state.ID, req.Pin, ask) // The sources are asked next.
	}
	return result
}

// askSavedDraft is for a root in which an earlier release's jobs kept their pinned drafts, as zip files among the
// snapshots. Like a pin's commit, such a copy has what the catalog's source once gave.
func (c *Cache) askSavedDraft(id atom.ID, pin *verify.Pinned, ask func(Asked) error) error {
	file, err := c.disk.OpenSavedDraft(store.Content(id, pin.Files))
	if err != nil {
		return err
	}
	defer file.Close()
	size, _ := file.Seek(0, io.SeekEnd) // If this fails, so does the next line.
	files, err := zip.NewReader(file, size)
	if err != nil {
		return err
	}
	return ask(Asked{Source: mirror.Source{Source: fetch.FromFS(id.Catalog, "a saved copy", files), Canonical: true}, fromCommit: true})
}
