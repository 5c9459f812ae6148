package ops

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/verify"
)

const parallelFetches = 32

// IsGroup reports whether name is CATALOG or CATALOG/CLASS.
func IsGroup(name string) bool {
	catalog, class, hasClass := strings.Cut(name, "/")
	return atom.ValidName(catalog) && (!hasClass || atom.ValidName(class))
}

func inGroup(ids []atom.ID, group string) []atom.ID {
	return slices.DeleteFunc(ids, func(id atom.ID) bool { return !strings.HasPrefix(id.String(), group+"/") })
}

func (r *run) published(ctx context.Context, group string) ([]atom.ID, error) {
	catalog, _, _ := strings.Cut(group, "/")
	ids, err := r.cache.Listing.Published(ctx, catalog, r.Offline)
	return inGroup(ids, group), err
}

// expand lists the atoms that a name stands for. Under a lock file, that is the index.
func (r *run) expand(ctx context.Context, name string, lock verify.Lock) (ids []atom.ID, err error) {
	if !IsGroup(name) {
		id, err := atom.ParseID(name)
		return []atom.ID{id}, err
	}
	if lock == nil {
		lock = r.cache.Lock
	}
	if lock != nil {
		if ids = inGroup(lock.IDs(), name); len(ids) == 0 {
			err = atom.Errorf(atom.NotPinned, "the lock file has no atom there")
		}
	} else if ids, err = r.published(ctx, name); err == nil && len(ids) == 0 {
		err = atom.Errorf(atom.NotFound, "the catalog publishes no atom there; see `atoms cache list --remote`")
	}
	return ids, err
}

func (r *run) fetch(ctx context.Context) error {
	lock := r.Pins.Lock()
	var ids []atom.ID
	if len(r.Names) == 0 {
		ids = lock.IDs()
	}
	for _, name := range r.Names {
		if more, err := r.expand(ctx, name, lock); err != nil {
			r.report.Fail(err, name, filepath.Join(r.Root, name))
		} else {
			ids = append(ids, more...)
		}
	}
	if !r.client.Guest {
		defer r.cache.Upkeep.Protect(lock.IDs())()
	}
	ids = distinct(ids)
	err := r.each(ctx, ids, parallelFetches, func(id atom.ID) (cache.Info, error) {
		info, err := r.fetchOne(ctx, id, lock)
		// Indexes keep retired atoms, and a whole catalog could else never be fetched.
		if atom.KindOf(err) == atom.Withdrawn && lock == nil && !slices.Contains(r.Names, id.String()) {
			return r.leaveOutRetired(id)
		}
		return info, err
	})
	if err != nil || r.cache.MaxSize == 0 {
		return err
	}
	return r.trimAfterFetch(ctx, ids)
}

func (r *run) leaveOutRetired(id atom.ID) (cache.Info, error) {
	r.warn(id.String() + ": retired, and left out")
	return cache.Info{}, nil
}

func (r *run) fetchOne(ctx context.Context, id atom.ID, lock verify.Lock) (cache.Info, error) {
	access, pin := r.access(), lock[id]
	if lock != nil && pin == nil {
		return cache.Info{}, atom.Errorf(atom.NotPinned, "not in the lock file; add it with `atoms cache lock`")
	}
	// A guest's pin is checked, but must not choose what the mount's other users get.
	if !r.client.Guest {
		access.Pin = pin
	}
	entry, err := r.cache.Get(ctx, id, access)
	if err != nil {
		return cache.Info{}, err
	}
	defer entry.Release()
	if pin != nil {
		if err := policy.CheckPin(id, pin, entry.Files()); err != nil {
			return cache.Info{}, err
		}
		if !r.client.Guest {
			entry.Pin()
		} else if r.cache.Lock == nil && !entry.Info().ExpiresAt.IsZero() {
			r.warn(id.String() + ": matches its pin now, but this shared mount will refresh it; to keep it, use a --cache-dir of your own")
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
