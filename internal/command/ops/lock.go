package ops

import (
	"context"
	"fmt"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/verify"
)

func (r *run) lock(ctx context.Context) error {
	selected := r.selectAtoms(ctx, nil)
	if len(r.Names) == 0 {
		cached, err := r.cache.Listing.Cached()
		if err != nil {
			return err
		}
		selected.add(false, cached...)
	}
	lock := verify.LockFile{}
	err := r.each(ctx, selected.ids, cache.FetchesPerUser, func(id atom.ID) (cache.Info, error) {
		entry, info, err := r.entryToPin(ctx, id)
		if atom.KindOf(err) == atom.Withdrawn && !selected.named[id] {
			return r.leaveOutRetired(id)
		} else if err != nil {
			return cache.Info{}, err
		}
		defer entry.Release()
		info.Files = entry.Files()
		pinned, err := entry.Pinned()
		if err != nil {
			return cache.Info{}, err
		}
		if !r.client.Guest {
			entry.Retain(ctx)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		lock[id] = pinned
		return info, nil
	})
	if !r.client.Guest {
		r.cache.FlushRetained(lock)
	}
	if err == nil && len(r.report.Errors) == 0 { // Half a lock file would pass for a whole one.
		r.report.Lock = string(lock.Encode())
	}
	return err
}

// entryToPin returns what the source has now if the atom was named, and else what is cached.
// A pin that the source does not confirm comes with a warning, since a fresh machine could not fetch it.
func (r *run) entryToPin(ctx context.Context, id atom.ID) (entry *cache.Entry, info cache.Info, err error) {
	if len(r.Names) == 0 {
		if info, err = r.cache.Upkeep.Audit(id); err == nil {
			entry, err = r.cache.Upkeep.Cached(ctx, id)
		}
	} else if entry, err = r.latest(ctx, id); err == nil {
		info = entry.Info()
	}
	if err == nil && (len(r.Names) == 0 || r.client.Guest) {
		if differs := entry.CompareWithSource(ctx, r.client.Caller, r.Offline); differs != nil {
			r.warnOfUnconfirmedPin(id, differs)
		}
	}
	return entry, info, err
}

// latest refreshes an atom. Unless the request insists on that, the cached copy does if the refresh fails.
func (r *run) latest(ctx context.Context, id atom.ID) (*cache.Entry, error) {
	if r.client.Guest { // A guest may not refresh what others are reading.
		return r.cache.Get(ctx, id, r.lookup())
	}
	refresh := r.lookup()
	refresh.RefreshSince = r.started
	entry, failure := r.cache.Get(ctx, id, refresh)
	if failure == nil || r.Refresh || !r.cache.Listing.IsCached(id) || atom.KindOf(failure) == atom.Withdrawn {
		return entry, failure
	}
	entry, err := r.cache.Get(ctx, id, r.lookup())
	if err != nil {
		return nil, failure
	}
	r.warnOfUnconfirmedPin(id, failure)
	return entry, nil
}

func (r *run) warnOfUnconfirmedPin(id atom.ID, cause error) {
	r.warn(fmt.Sprintf("%s: pinned as it is cached, which a fresh machine may not be able to fetch: %v", id, cause))
}

// PinChange is what a command did to one pin.
type PinChange struct {
	ID     string   `json:"id"`
	Change string   `json:"change"`          // It is "added", "removed", "updated", or "completed" for the same files.
	From   string   `json:"from,omitempty"`  // It is the ID of another version that this one replaces.
	Files  []string `json:"files,omitempty"` // Those that are new, changed or gone.
	Diff   string   `json:"diff,omitempty"`
}
