package mount

import (
	"context"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/store"
)

// Keep implements fusefs.Keeper, by a lease.
func (s *Source) Keep(v fusefs.Version, opened fusefs.StoredAtom) {
	if v.Files == nil {
		return // It is a placeholder.
	}
	key := store.Content(atomID(v.ID), v.Files)
	s.mu.Lock()
	if _, kept := s.kept[v.Node]; !kept {
		s.kept[v.Node] = key
		s.disk.InUse.Add(key)
	}
	s.mu.Unlock()
	if _, isDraft := opened.(storedAtom); isDraft { // Other tools know nothing of leases, so a draft becomes content at once.
		s.disk.KeepIfEntryHas(key)
	}
}

// Discard implements fusefs.Keeper.
func (s *Source) Discard(v fusefs.Version) {
	s.mu.Lock()
	key, kept := s.kept[v.Node]
	delete(s.kept, v.Node)
	s.mu.Unlock()
	if kept {
		s.disk.InUse.Drop(key)
	}
}

// DiscardUnless implements fusefs.Keeper. By now, Keep has been called for every node that is held.
func (s *Source) DiscardUnless(func(node uint64) bool) { s.disk.EndTakeover() }

// Reopen implements fusefs.Keeper.
func (s *Source) Reopen(v fusefs.Version) fusefs.Reader {
	return &reopened{cache: s.Cache, version: v, searching: make(chan struct{}, 1)}
}

// reopened finds a version's files when one is first read.
type reopened struct {
	cache     *cache.Cache
	version   fusefs.Version
	searching chan struct{} // a lock that a killed reader can stop waiting for; it guards found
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
	select {
	case r.searching <- struct{}{}: // tried first, since ctx.Done starts a goroutine
	default:
		select {
		case r.searching <- struct{}{}:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	defer func() { <-r.searching }()
	if r.found != nil {
		return r.found, nil
	}
	id := atomID(r.version.ID)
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
