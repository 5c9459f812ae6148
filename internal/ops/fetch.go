package ops

import (
	"context"
	"fmt"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/verify"
)

// parallelFetches is more than a user has fetch slots, since an atom that waits for the disk needs none.
const parallelFetches = 96

func (r *run) fetch(ctx context.Context) error {
	lock := r.Pins.Lock()
	selected := r.selectAtoms(ctx, lock)
	if len(r.Names) == 0 {
		selected.add(true, lock.IDs()...)
	}
	if !r.client.Guest {
		defer r.cache.Upkeep.Protect(lock.IDs())()
	}
	err := r.each(ctx, selected.ids, parallelFetches, func(id atom.ID) (cache.Info, error) {
		info, err := r.fetchOne(ctx, id, lock)
		// Indexes keep retired atoms, so otherwise a whole catalog could never be fetched.
		if atom.KindOf(err) == atom.Withdrawn && lock == nil && !selected.named[id] {
			return r.leaveOutRetired(id)
		}
		return info, err
	})
	if err != nil || r.cache.MaxSize == 0 {
		return err
	}
	return r.trimAfterFetch(ctx, selected.ids)
}

func (r *run) leaveOutRetired(id atom.ID) (cache.Info, error) {
	r.warn(id.String() + ": retired, and left out")
	return cache.Info{}, nil
}

func (r *run) fetchOne(ctx context.Context, id atom.ID, lock verify.LockFile) (cache.Info, error) {
	req, pin := r.lookup(), lock[id]
	if lock != nil && pin == nil {
		return cache.Info{}, atom.Errorf(atom.NotPinned, "not in the lock file; add it with `atoms cache lock --update`")
	}
	// A guest's pin is checked, but must not choose what the mount's other users get.
	if !r.client.Guest {
		req.Pin = pin
	}
	entry, err := r.cache.Get(ctx, id, req)
	if err != nil {
		return cache.Info{}, err
	}
	defer entry.Release()
	if pin != nil {
		if err := entry.CheckPin(pin); err != nil {
			return cache.Info{}, err
		}
		if !r.client.Guest {
			entry.PinForReaders()
		} else if r.cache.Lock == nil && !entry.Info().ExpiresAt.IsZero() {
			r.warn(id.String() + ": matches its pin now, but this shared mount will refresh it; to keep it, use `atoms run --lock`")
		}
	}
	return entry.Info(), nil
}

// Atoms that arrive together cannot evict each other, so the limit is enforced once more at the end.
func (r *run) trimAfterFetch(ctx context.Context, ids []atom.ID) error {
	if len(ids) > 1 {
		if _, err := r.cache.Upkeep.Trim(ctx, false); err != nil {
			return err
		}
	}
	evicted := 0
	for _, info := range r.report.Atoms {
		if id, _ := atom.ParseID(info.ID); !r.cache.Listing.Has(id) {
			evicted++
		}
	}
	if evicted > 0 {
		r.warn(fmt.Sprintf("%d of these atoms were evicted again; raise max_size to keep them all", evicted))
	}
	return nil
}
