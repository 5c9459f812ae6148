package ops

import (
	"cmp"
	"context"
	"fmt"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/verify"
)

func (r *run) fetch(ctx context.Context) error {
	lock := r.Pins.Lock()
	selected := r.selectAtoms(ctx, lock)
	if len(r.Names) == 0 {
		selected.add(true, lock.IDs()...)
	}
	if !r.client.Guest {
		defer r.cache.Lease(lock)()
	}
	err := r.eachInOrder(ctx, selected.ids, cache.ByCommit(selected.ids, lock), cache.FetchesPerUser, func(id atom.ID) (cache.Info, error) {
		info, err := r.fetchOne(ctx, id, lock)
		// Indexes keep retired atoms, so otherwise a whole catalog could never be fetched.
		if atom.KindOf(err) == atom.Withdrawn && lock == nil && !selected.named[id] {
			return r.leaveOutRetired(id)
		}
		return info, err
	})
	if err != nil || r.ByDigest {
		return err
	}
	return cmp.Or(r.trimAfterFetch(ctx), r.cache.Upkeep.Flush(selected.ids...))
}

func (r *run) leaveOutRetired(id atom.ID) (cache.Info, error) {
	r.warn(id.String() + ": retired, and left out")
	return cache.Info{}, nil
}

func (r *run) fetchOne(ctx context.Context, id atom.ID, lock verify.LockFile) (cache.Info, error) {
	req, pin := r.lookup(), lock[id]
	if lock != nil && pin == nil {
		return cache.Info{}, atom.Errorf(atom.NotPinned, "not in the lock file; pin it with `atoms add`")
	}
	// A guest's pin is checked, but must not choose what the mount's other users get.
	if !r.client.Guest {
		req.Pin = pin
	}
	entry, err := r.cache.Get(ctx, id, req)
	if err == nil {
		defer entry.Release()
		err = entry.CheckPin(pin)
	}
	if err != nil && r.client.Guest && pin != nil && atom.KindOf(err) != atom.Withdrawn {
		return r.findByDigest(ctx, id, pin, err)
	} else if err != nil {
		return cache.Info{}, err
	}
	info := entry.Info()
	switch {
	case r.ByDigest && r.client.Mounted:
		info.Path = cache.CopyID(id, entry.Digest()).String()
	case r.cache.Lock != nil && r.client.Mounted: // The mount shows its pins at their IDs' paths.
	case r.client.Guest && pin != nil && !info.ExpiresAt.IsZero():
		r.warn(id.String() + ": matches its pin now, but this shared mount will refresh it; to keep it, use `atoms run --lock`")
	case !r.client.Guest && pin != nil:
		if info.Path, err = r.place(ctx, id, entry); info.Path == id.String() && !entry.Permanent() {
			named := r.cache.Listing.Summary(id) // The pin never expires, but what is at that path does.
			info.TTLStatus, info.ExpiresAt = named.TTLStatus, named.ExpiresAt
		}
	}
	if err != nil {
		return cache.Info{}, err
	}
	return info, nil
}

// findByDigest is for a guest's pin that its name does not meet, for the given cause. The mount may have the files anyway.
func (r *run) findByDigest(ctx context.Context, id atom.ID, pin *verify.Pinned, cause error) (cache.Info, error) {
	stored, err := r.cache.Peek(ctx, id, pin.Files.Digest())
	if err != nil {
		return cache.Info{}, cause
	}
	defer stored.Release()
	req := r.lookup()
	req.Pin = &verify.Pinned{Files: pin.Files}
	entry, err := r.cache.Get(ctx, id, req) // That has its lifecycle checked.
	if err != nil {
		return cache.Info{}, err
	}
	defer entry.Release()
	info := entry.Info()
	info.Path = r.pathByDigest(id, entry)
	return info, nil
}

// place puts pinned files at their ID's path, and returns the path below the root at which they can be read.
func (r *run) place(ctx context.Context, id atom.ID, entry *cache.Entry) (string, error) {
	confirmed, err := entry.Place(ctx, r.lookup())
	if err != nil || confirmed || !r.client.Mounted {
		return id.String(), err
	}
	return r.pathByDigest(id, entry), nil
}

// pathByDigest is for a pin that a mount may not show at its ID's path. It warns a caller who may go on to read there.
func (r *run) pathByDigest(id atom.ID, entry *cache.Entry) string {
	if !r.ByDigest {
		r.warn(id.String() + ": the pinned content is not known to be its source's current one, so it is at the path printed; " +
			"to read it at the ID's path, use `atoms run --lock`")
	}
	return cache.CopyID(id, entry.Digest()).String()
}

// Atoms that arrive together cannot evict each other, so the limit is enforced once more at the end.
func (r *run) trimAfterFetch(ctx context.Context) error {
	if r.cache.MaxSize == 0 {
		return nil
	}
	if len(r.report.Atoms) > 1 || r.Pins != nil {
		if _, err := r.cache.Upkeep.Trim(ctx, false); err != nil {
			return err
		}
	}
	evicted := 0
	for _, info := range r.report.Atoms {
		if id, _ := atom.ParseID(info.ID); !r.cache.Listing.Has(id) && r.cache.Lock == nil {
			evicted++
		}
	}
	if evicted > 0 {
		r.warn(fmt.Sprintf("%d of these atoms were evicted again; raise max_size to keep them all", evicted))
	}
	return nil
}
