package cache

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/mirror"
)

// HasCatalog reports whether a catalog has a source or a folder.
func (c *Cache) HasCatalog(catalog string) bool {
	return c.catalogs[catalog] != nil || (atom.ValidName(catalog) && c.store.Has(catalog))
}

// Has reports whether an atom has an entry on disk.
func (c *Cache) Has(id atom.ID) bool { return c.store.Has(id.String()) }

// Catalogs lists those with a source or a folder.
func (c *Cache) Catalogs() ([]string, error) {
	names, err := c.store.Catalogs()
	return sortedNames(slices.AppendSeq(names, maps.Keys(c.catalogs))), err
}

// Cached lists every atom that has an entry, sorted.
func (c *Cache) Cached() ([]atom.ID, error) {
	unstored := c.unstoredIDs() // first, or a commit between the two would hide an atom
	stored, err := c.store.Entries()
	return sortedIDs(unstored, stored), err
}

func (c *Cache) unstoredIDs() []atom.ID {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.unstored))
}

// Names lists the classes of a catalog or, given a class, its atoms that can be served.
// It uses the network only if it is to browse, and then only for the index.
func (c *Cache) Names(ctx context.Context, catalog, class string, browse bool) (names []string, err error) {
	candidates := c.unstoredIDs()
	if browse {
		candidates = append(candidates, c.browse(ctx, catalog)...)
	}
	if class == "" {
		names, err = c.store.Classes(catalog)
	} else {
		var stored []atom.ID
		stored, err = c.store.Atoms(catalog, class)
		candidates = append(candidates, stored...)
	}
	for _, id := range candidates {
		switch {
		case id.Catalog != catalog || (c.Lock != nil && c.Lock[id] == nil):
		case class == "":
			names = append(names, id.Class)
		case id.Class == class && !c.knownRetired(id):
			names = append(names, id.Name())
		}
	}
	if err == nil {
		err = ctx.Err()
	}
	return sortedNames(names), err
}

func (c *Cache) knownRetired(id atom.ID) bool {
	if e := c.holdCurrent(id); e != nil {
		e.Release()
		return false
	}
	if record, _ := c.readRecord(id); record.Retirement != "" {
		return true
	}
	// Most manifests need no parsing: UTF-16 and escapes are the only ways to hide the word.
	data, _ := c.store.PeekManifest(id)
	if !bytes.Contains(bytes.ToLower(data), []byte(atom.Retired)) && !bytes.ContainsAny(data, "\x00\\") {
		return false
	}
	m, err := atom.ParseManifest(data)
	return err == nil && m.Lifecycle == atom.Retired
}

func sortedNames(names []string) []string {
	slices.Sort(names)
	return slices.Compact(names)
}

// Published asks a catalog's sources what it publishes.
func (c *Cache) Published(ctx context.Context, catalog string, offline bool) (ids []atom.ID, err error) {
	if err := c.checkCatalog(catalog); err != nil {
		return nil, err
	}
	err = c.sources(catalog).Try(ctx, mirror.Scope{Offline: offline || c.Offline, Lenient: true}, func(source mirror.Source) (err error) {
		ids, err = source.Index(ctx)
		return err
	})
	if err == nil {
		return ids, nil
	}
	answers := atom.AsError(err).Answers
	if len(answers) == 0 || slices.ContainsFunc(answers, func(a atom.Answer) bool { return a.Kind != atom.NotFound && a.Kind != atom.Inconclusive }) ||
		!slices.ContainsFunc(answers, func(a atom.Answer) bool { return a.Kind == atom.NotFound }) {
		return nil, err
	}
	return nil, &atom.Error{
		Kind: atom.NotFound, Answers: answers,
		Message: "no source gives an index (exports/catalog.json) for the catalog; name its atoms one by one",
	}
}

// indexes keeps each catalog's index for a while, so that a crawl of a browsable mount asks once.
type indexes struct {
	loading   singleflight.Group
	mu        sync.Mutex
	byCatalog map[string]index
}

type index struct {
	ids   []atom.ID
	until time.Time
}

func (c *Cache) browse(ctx context.Context, catalog string) []atom.ID {
	x := &c.indexes
	kept := func() index {
		x.mu.Lock()
		defer x.mu.Unlock()
		return x.byCatalog[catalog]
	}
	if c.now().Before(kept().until) {
		return kept().ids
	}
	select {
	case <-ctx.Done():
	case <-x.loading.DoChan(catalog, func() (any, error) {
		ids, err := c.Published(c.ctx, catalog, false)
		if err != nil {
			c.Logger.Warn("the catalog cannot be browsed", "catalog", catalog, "cause", err)
			ids = kept().ids
		}
		x.mu.Lock()
		defer x.mu.Unlock()
		x.byCatalog[catalog] = index{ids, c.now().Add(maxValidity)}
		return nil, nil
	}):
	}
	return kept().ids
}
