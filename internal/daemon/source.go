package daemon

import (
	"context"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache"
)

// source presents the cache to the filesystem.
type source struct{ *server }

var _ fusefs.Source = source{}

func (s source) HasCatalog(catalog string) bool { return s.cache.Listing.HasCatalog(catalog) }

func (s source) List(ctx context.Context, catalog, class string) ([]string, error) {
	if catalog == "" {
		return s.cache.Listing.Catalogs()
	}
	return s.cache.Listing.Names(ctx, catalog, class, s.spec.Browse)
}

func (s source) Open(ctx context.Context, id atom.ID, caller fusefs.Caller) (fusefs.Atom, error) {
	entry, err := s.cache.Get(ctx, id, cache.Request{Caller: cache.Caller(caller)})
	if err != nil {
		return nil, err
	}
	return entry, nil
}

func (s source) Space() (fusefs.Space, error) {
	disk, err := s.disk.Space()
	block := uint64(disk.Bsize)
	return fusefs.Space{Total: disk.Blocks * block, Free: disk.Bfree * block, Available: disk.Bavail * block}, err
}
