package cache

import (
	"archive/zip"
	"context"
	"fmt"
	"io"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/local"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// JobOptions are for a cache that serves one command of `atoms run`.
//
// Jobs share a store, which has one entry for each ID, and they may pin different versions of one draft.
// So a job leaves another version's entry in place, and saves a copy of each draft that it has pinned.
// The copies are kept among the snapshots, where max_size, prune and purge --all apply to them.
type JobOptions struct {
	// Shared may be nil. It is also among the sources, as the last mirror, but a pin is looked for there first.
	Shared SharedRoot
	// Got hears the outcome of each caller's Get. It must Hold an entry to keep it.
	Got func(id atom.ID, entry *Entry, err error)
}

// SharedRoot is another user's root. Reading an atom there by path could make its mount fetch, replace or remove that.
type SharedRoot interface {
	// Is reports whether a source stands for this root.
	Is(mirror.Source) bool
	// List returns the atoms that the root has of a catalog, sorted. Unlike a source's List, it opens none.
	List(catalog string) []fetch.Listed
	// Ask calls ask with a source that gives the atom as the root has it, and is valid until ask returns.
	Ask(ctx context.Context, id atom.ID, ask func(Source) error) error
}

// isShared may be called on nil.
func (o *JobOptions) isShared(source mirror.Source) bool {
	return o != nil && o.Shared != nil && o.Shared.Is(source)
}

const savedCopyName = "a saved copy"

func copyKey(files verify.Pin) string { return fmt.Sprintf("pin-%x", [32]byte(files.Digest())) }

// findPinnedNearby looks for a pinned atom where no network is needed. It returns nil if it finds none.
func (c *Cache) findPinnedNearby(state policy.State, req Request, cached *local.Version) *local.Version {
	if c.Job == nil || req.Pin == nil || req.refresh() || state.Retired != nil {
		return nil
	}
	if cached != nil && policy.CheckPin(state.ID, req.Pin, cached.Files, state.Copy.Manifest) == nil {
		return nil // It has the pinned files, so what it lacks is signatures.
	}
	version := c.loadCopy(state, req)
	if version == nil && c.Job.Shared != nil {
		// It is asked again as the last mirror, so its error is not lost.
		_ = c.Job.Shared.Ask(c.tasks.Context(), state.ID, func(shared Source) (err error) {
			version, err = c.askSource(shared, state, req, nil)
			return err
		})
	}
	return version
}

// loadCopy verifies a saved copy like any download.
func (c *Cache) loadCopy(state policy.State, req Request) *local.Version {
	key := copyKey(req.Pin.Files)
	archive, file := c.openCopy(state.ID, key)
	if archive == nil {
		return nil
	}
	defer file.Close()
	source := mirror.Source{Source: fetch.FromFS(state.ID.Catalog, savedCopyName, archive), Canonical: true}
	version, err := c.askSource(Source{Source: source}, state, req, nil)
	if kind := atom.KindOf(err); err != nil && kind != atom.BadSignature && kind != atom.Storage {
		_ = c.disk.RemoveSnapshot(key) // It is damaged, and would keep a good one from being saved.
	}
	return version
}

// saveCopyIfPinned is called for each version that a lookup has loaded or fetched. version may be nil.
func (c *Cache) saveCopyIfPinned(version *local.Version, req Request) {
	if c.Job != nil && req.Pin != nil && version != nil {
		c.saveCopy(version, req.Pin.Files)
	}
}

// SaveCopy keeps this version for jobs that will pin it, if another could take its place in the store.
func (e *Entry) SaveCopy() { e.cache.saveCopy(e.version, e.Files()) }

func (c *Cache) saveCopy(version *local.Version, pinned verify.Pin) {
	if version.Record().Permanent || c.hasCopy(version.ID, pinned) {
		return
	}
	if err := c.disk.AddSnapshot(copyKey(pinned), func(w io.Writer) error { return writeZip(w, version) }); err != nil {
		c.Logger.Warn("no copy of the pinned draft could be saved", "id", version.ID.String(), "cause", err)
	}
}

func (c *Cache) hasCopy(id atom.ID, pinned verify.Pin) bool {
	archive, file := c.openCopy(id, copyKey(pinned))
	return archive != nil && file.Close() == nil
}

// openCopy returns nil if there is none, or only part of it.
func (c *Cache) openCopy(id atom.ID, key string) (*zip.Reader, io.Closer) {
	file, err := c.disk.OpenSnapshot(key)
	if err != nil {
		return nil, nil
	}
	size, _ := file.Seek(0, io.SeekEnd) // If this fails, so does the next line.
	archive, err := OpenZip(file, size, id)
	if err != nil {
		_ = file.Close()
		return nil, nil
	}
	return archive, file
}
