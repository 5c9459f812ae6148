package ops

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
)

func (r *run) purge(ctx context.Context) error {
	many := r.All || r.Lifecycle != ""
	if !many && len(r.Names) == 0 {
		return atom.Errorf(atom.Usage, "name the atoms to purge")
	}
	if err := r.cache.Upkeep.CheckRoot(many); err != nil {
		return err
	}
	list := r.namedOrCached
	if r.All {
		list = r.cache.Listing.Known
	}
	ids, err := list()
	if err != nil {
		return err
	}
	err = r.each(ctx, ids, diskWorkers, func(id atom.ID) (cache.Info, error) {
		if r.Lifecycle != "" && r.cache.Listing.Summary(id).Lifecycle != r.Lifecycle {
			return cache.Info{}, nil
		}
		if existed, err := r.cache.Upkeep.Purge(ctx, id); !existed || err != nil {
			return cache.Info{}, err
		}
		return nameOnly(id)
	})
	if err == nil && r.All {
		err = r.cache.Upkeep.Clear()
	}
	return cmp.Or(err, r.cache.Upkeep.Flush(slices.DeleteFunc(ids, r.cache.Listing.Has)...))
}

func (r *run) verify(ctx context.Context) error {
	r.cache.Settle(ctx)
	ids, err := r.namedOrCached()
	if err != nil {
		return err
	}
	return r.each(ctx, ids, diskWorkers, func(id atom.ID) (cache.Info, error) {
		info, strays, err := r.cache.Upkeep.Verify(ctx, id, r.Repair)
		if len(strays) > 0 {
			r.warn(fmt.Sprintf("%s: its folder also holds %q, which is no part of it; --repair removes such files", id, strays[0]))
		}
		switch kind := atom.KindOf(err); {
		case kind == atom.NotCached && len(r.Names) == 0:
			return cache.Info{}, nil // purged meanwhile
		case kind == atom.NotCached:
			return cache.Info{}, err
		case err != nil && kind != atom.Withdrawn && r.Repair:
			return r.repair(ctx, id, info)
		}
		info.Files = nil // they would dwarf the report of a large store
		return info, err
	})
}

func (r *run) repair(ctx context.Context, id atom.ID, before cache.Info) (cache.Info, error) {
	entry, err := r.cache.Get(ctx, id, r.lookup())
	if err != nil {
		return before, err
	}
	defer entry.Release()
	info := entry.Info()
	info.Verification = "repaired"
	return info, r.cache.Upkeep.Flush(id)
}

func (r *run) prune(ctx context.Context) error {
	if err := r.cache.Upkeep.CheckRoot(true); err != nil {
		return err
	}
	pruned, err := r.cache.Upkeep.Prune(ctx)
	r.report.Pruned = &pruned
	return err
}
