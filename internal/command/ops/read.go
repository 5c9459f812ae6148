package ops

import (
	"cmp"
	"context"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/text/spelling"
)

// diskWorkers keeps the cores busy while some wait for the disk.
var diskWorkers = min(2*runtime.GOMAXPROCS(0), 16)

func nameOnly(id atom.ID) (cache.Info, error) { return cache.Info{ID: id.String()}, nil }

func (r *run) list(ctx context.Context) error {
	r.cache.Settle(ctx)
	ids, err := r.cache.Listing.Cached()
	if err != nil {
		return err
	}
	if r.Op == ListIDs {
		return r.each(ctx, ids, 1, nameOnly)
	}
	return r.each(ctx, ids, diskWorkers, func(id atom.ID) (cache.Info, error) { return r.cache.Listing.Summary(id), nil })
}

func (r *run) listRemote(ctx context.Context) error {
	if len(r.Names) != 1 || !IsGroup(r.Names[0]) {
		return atom.Errorf(atom.Usage, "name one catalog or class")
	}
	listed, err := r.published(ctx, r.Names[0])
	if err != nil {
		return err
	}
	if catalog, _, hasClass := strings.Cut(r.Names[0], "/"); hasClass && len(listed) == 0 {
		all, _ := r.published(ctx, catalog) // It has just answered.
		var names []string
		for _, entry := range all {
			names = append(names, entry.ID.String())
		}
		advice := "see `atoms cache list --remote " + catalog + "`"
		if meant := spelling.Nearest(r.Names[0], names); meant != "" {
			advice = "did you mean " + meant + "?"
		}
		r.warn("the catalog has no such class; " + advice)
	}
	ids, told := make([]atom.ID, len(listed)), map[atom.ID]atom.Lifecycle{}
	for i, entry := range listed {
		ids[i], told[entry.ID] = entry.ID, entry.Lifecycle
	}
	return r.each(ctx, ids, diskWorkers, func(id atom.ID) (cache.Info, error) {
		info := cache.Info{ID: id.String()}
		if r.cache.Listing.IsCached(id) {
			info = r.cache.Listing.Summary(id)
		}
		// The index is the source's latest word, but a mirror's index cannot undo a retirement.
		if info.Lifecycle = cmp.Or(told[id], info.Lifecycle); r.cache.Listing.Retired(id) {
			info.Lifecycle = atom.Retired
		}
		return info, nil
	})
}

func (r *run) inspect(ctx context.Context) error {
	if len(r.Names) == 1 && r.inspectUncachedAlias(r.Names[0]) {
		return nil
	}
	ids, err := r.namedOrCached()
	if err != nil {
		return err
	}
	return r.each(ctx, ids, 1, r.cache.Upkeep.Inspect)
}

// inspectUncachedAlias reports false if name is no alias, or stands for a cached atom.
func (r *run) inspectUncachedAlias(name string) bool {
	alias, isAlias := AliasOf(name)
	if !isAlias {
		return false
	} else if _, err := r.cache.Listing.ResolveCached(alias); atom.KindOf(err) != atom.NotCached {
		return false
	}
	info, err := r.cache.Upkeep.InspectAlias(alias)
	info.Path = filepath.Join(r.Root, info.ID)
	r.report.Atoms = append(r.report.Atoms, info)
	r.report.Fail(err, info.ID, info.Path)
	return true
}

func (r *run) status(ctx context.Context) error {
	r.cache.Settle(ctx)
	usage, err := r.cache.Usage()
	r.report.Activity = &Activity{Usage: usage, Stats: r.cache.Stats(), Refusals: r.cache.Refusals()}
	return err
}
