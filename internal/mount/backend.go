package mount

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/schedule"
)

// Backend presents a cache to the filesystem.
type Backend struct {
	Cache *cache.Cache

	disk *store.Store
	fs   atomic.Pointer[fusefs.Server]

	mu   sync.Mutex
	kept map[uint64]store.Key // the content that is leased for each node
}

var _ interface {
	fusefs.Keeper
	fusefs.Browser
	fusefs.Resolver
	fusefs.Unlisted
} = (*Backend)(nil)

// NewBackend makes a cache for a mount, and sets the option Changed.
// Pass its Attach to fusefs as Takeover.Prepared, and set Takeover.KeepAll.
func NewBackend(disk *store.Store, options cache.Options) *Backend {
	s := &Backend{disk: disk, kept: map[uint64]store.Key{}}
	options.Changed = func(id atom.ID) { s.fs.Load().Changed(id) }
	s.Cache = cache.New(disk, options)
	return s
}

// Attach names the filesystem that is to hear of the cache's changes.
func (s *Backend) Attach(fs *fusefs.Server) { s.fs.Store(fs) }

// HasCatalog implements fusefs.Source.
func (s *Backend) HasCatalog(catalog string) bool {
	return s.Cache.Listing.CheckCatalog(catalog) == nil
}

// List implements fusefs.Source.
func (s *Backend) List(ctx context.Context, catalog, class string) ([]string, error) {
	if catalog == "" {
		return s.Cache.Listing.Catalogs()
	}
	return s.Cache.Listing.Names(ctx, catalog, class)
}

// Offers implements fusefs.Browser.
func (s *Backend) Offers(id atom.ID) bool { return s.Cache.Offers(id) }

// Open implements fusefs.Source.
func (s *Backend) Open(ctx context.Context, id atom.ID, caller fusefs.Caller) (fusefs.Atom, error) {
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
func (s *Backend) Resolve(ctx context.Context, alias atom.Alias, caller fusefs.Caller) (atom.ID, time.Duration, error) {
	return s.Cache.Resolve(ctx, alias, cache.Request{Caller: cache.Caller(caller)})
}

// Space implements fusefs.Source.
func (s *Backend) Space() (fusefs.Space, error) {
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

// Keep implements fusefs.Keeper, by a lease.
func (s *Backend) Keep(v fusefs.Version, opened fusefs.StoredAtom) {
	key := store.Content(atomID(v.ID), v.Files)
	s.mu.Lock()
	if _, kept := s.kept[v.Node]; !kept {
		s.kept[v.Node] = key
		s.disk.InUse.Add(key)
	}
	s.mu.Unlock()
	s.disk.Inherit(v.Node, key, v.Files)
	if stored, ok := opened.(storedAtom); ok && stored.Mutable() { // Other tools know nothing of leases, so a draft becomes content at once.
		s.disk.KeepIfEntryHas(key)
	}
}

// Discard implements fusefs.Keeper.
func (s *Backend) Discard(v fusefs.Version) {
	s.mu.Lock()
	key, kept := s.kept[v.Node]
	delete(s.kept, v.Node)
	s.mu.Unlock()
	if kept {
		s.disk.InUse.Drop(key)
	}
}

// DiscardUnless implements fusefs.Keeper. By now, Keep has been called for every node that is held.
func (s *Backend) DiscardUnless(func(node uint64) bool) { s.disk.EndTakeover() }

// Reopen implements fusefs.Keeper.
func (s *Backend) Reopen(v fusefs.Version) fusefs.Reader {
	return &reopened{cache: s.Cache, disk: s.disk, version: v, searching: make(schedule.Semaphore, 1)}
}

// reopened finds a version's files when one is first read.
type reopened struct {
	cache     *cache.Cache
	disk      *store.Store
	version   fusefs.Version
	searching schedule.Semaphore // a lock that a killed reader can stop waiting for; it guards found
	found     *cache.Entry
}

func (r *reopened) ReadAt(ctx context.Context, file atom.File, p []byte, offset int64) (int, error) {
	entry, err := r.find(ctx)
	if err != nil {
		return 0, err
	}
	return entry.ReadAt(ctx, file, p, offset)
}

func (r *reopened) find(ctx context.Context) (_ *cache.Entry, err error) {
	unlock, err := r.searching.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if r.found != nil {
		return r.found, nil
	}
	id := atomID(r.version.ID)
	r.disk.Inherit(r.version.Node, store.Content(id, r.version.Files), r.version.Files) // A read may come before Keep.
	if r.found, err = r.cache.Reopen(ctx, id, r.version.Files); err != nil && ctx.Err() == nil {
		r.cache.Logger.Warn("an open file cannot be read", "id", id.String(), "cause", err)
		err = atom.Errorf(atom.Corrupt, "its files are not on disk, and no source gives those bytes now; open it again")
	}
	return r.found, err
}

func (r *reopened) Release() {
	if r.found != nil {
		r.found.Release()
	}
}

// ParseUnlisted implements fusefs.Unlisted, for the folders of cache.CopyID.
func (s *Backend) ParseUnlisted(path string) (atom.ID, bool) {
	id, digest, ok := cache.ParseCopyID(path)
	return cache.CopyID(id, digest), ok
}

// openCopy answers as a mount without a network would. That tells it from a server that has no such folders.
func (s *Backend) openCopy(ctx context.Context, copyID atom.ID) (fusefs.Atom, error) {
	id, digest, _ := cache.ParseCopyID(copyID.String())
	entry, err := s.Cache.Peek(ctx, id, digest)
	if kind := atom.KindOf(err); kind == atom.NotCached || kind == atom.NotFound {
		return nil, atom.Errorf(atom.Unreachable, "%w", err)
	} else if err != nil {
		return nil, err
	}
	return copyAtom{storedAtom{entry, s.Cache.Supervised}}, nil
}

// copyAtom is kept and asked for anew as if it could change at any moment, since the filesystem hears of changes by ID.
type copyAtom struct{ storedAtom }

func (copyAtom) Mutable() bool           { return true }
func (copyAtom) ValidFor() time.Duration { return 0 }

func (a copyAtom) Attributes() map[string]string {
	attributes := a.Entry.Attributes()
	attributes[cache.ValidatedAtAttribute] = a.ValidatedAt().Format(time.RFC3339Nano)
	attributes[cache.PermanentAttribute] = strconv.FormatBool(a.Permanent())
	return attributes
}

// atomID returns the ID of the atom in a folder of the mount.
func atomID(folder atom.ID) atom.ID {
	if id, _, isCopy := cache.ParseCopyID(folder.String()); isCopy {
		return id
	}
	return folder
}
