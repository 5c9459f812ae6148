package mount

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/store"
)

// Source presents a cache to the filesystem.
type Source struct {
	Cache  *cache.Cache
	Browse bool // listings also show what catalogs publish

	disk *store.Store
	fs   atomic.Pointer[fusefs.Server]

	mu   sync.Mutex
	kept map[uint64]store.Key // the content that is leased for each node
}

var _ interface {
	fusefs.Keeper
	fusefs.Resolver
	fusefs.Unlisted
} = (*Source)(nil)

// NewSource makes a cache for a mount, and sets the options Leaving and Changed.
// Pass its Attach to fusefs as Takeover.Prepared.
func NewSource(disk *store.Store, options cache.Options) *Source {
	s := &Source{disk: disk, kept: map[uint64]store.Key{}}
	options.Leaving = func(id atom.ID) { s.fs.Load().Removing(id) }
	options.Changed = func(id atom.ID) { s.fs.Load().Changed(id) }
	s.Cache = cache.New(disk, options)
	return s
}

// Attach names the filesystem that is to hear of the cache's changes.
func (s *Source) Attach(fs *fusefs.Server) { s.fs.Store(fs) }

// HasCatalog implements fusefs.Source.
func (s *Source) HasCatalog(catalog string) bool { return s.Cache.Listing.CheckCatalog(catalog) == nil }

// List implements fusefs.Source.
func (s *Source) List(ctx context.Context, catalog, class string) ([]string, error) {
	if catalog == "" {
		return s.Cache.Listing.Catalogs()
	}
	return s.Cache.Listing.Names(ctx, catalog, class, s.Browse)
}

// Open implements fusefs.Source.
func (s *Source) Open(ctx context.Context, id atom.ID, caller fusefs.Caller) (fusefs.Atom, error) {
	if strings.Contains(id.Version, "@") {
		return s.openCopy(ctx, id)
	}
	entry, err := s.Cache.Get(ctx, id, cache.Request{Caller: cache.Caller(caller)})
	if err != nil {
		return nil, err
	}
	return storedAtom{entry, s.Cache.Supervised}, nil
}

// Resolve implements fusefs.Resolver.
func (s *Source) Resolve(ctx context.Context, alias atom.Alias, caller fusefs.Caller) (atom.ID, time.Duration, error) {
	return s.Cache.Resolve(ctx, alias, cache.Request{Caller: cache.Caller(caller)})
}

// Space implements fusefs.Source.
func (s *Source) Space() (fusefs.Space, error) {
	disk, err := s.disk.Space()
	block := uint64(disk.Bsize)
	return fusefs.Space{Total: disk.Blocks * block, Free: disk.Bfree * block, Available: disk.Bavail * block}, err
}

type storedAtom struct {
	*cache.Entry
	supervised bool
}

var _ interface {
	fusefs.StoredAtom
	fusefs.Programs
} = storedAtom{}

// OnDisk spares a job's reader the wait, since no other server comes after a job's.
func (a storedAtom) OnDisk() bool { return !a.supervised || a.Entry.OnDisk() }
