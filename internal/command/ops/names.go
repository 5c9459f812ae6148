package ops

import (
	"context"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/verify"
)

// IsGroup reports whether name is CATALOG or CATALOG/CLASS.
func IsGroup(name string) bool {
	catalog, class, hasClass := strings.Cut(name, "/")
	return atom.ValidName(catalog) && (!hasClass || atom.ValidName(class))
}

// AliasOf reads an alias as a command takes it: an ID without a version means @latest.
func AliasOf(name string) (atom.Alias, bool) {
	if !strings.Contains(name, "@") {
		name += "@latest"
	}
	return atom.ParseAlias(name)
}

// selection is the atoms that a request's names stand for, each once.
type selection struct {
	ids   []atom.ID
	named map[atom.ID]bool // Those that are false came with their catalog or class.
}

func (s *selection) add(named bool, ids ...atom.ID) {
	for _, id := range ids {
		wasNamed, seen := s.named[id]
		if !seen {
			s.ids = append(s.ids, id)
		}
		s.named[id] = named || wasNamed
	}
}

// selectAtoms reports the names that stand for no atom, and goes on. Under a lock file, its pins are the index.
func (r *run) selectAtoms(ctx context.Context, lock verify.LockFile) selection {
	if lock == nil {
		lock = r.cache.Lock
	}
	if lock != nil {
		r.pinned = append([]atom.ID{}, lock.IDs()...)
	}
	selected := selection{named: map[atom.ID]bool{}}
	for _, name := range distinct(r.Names) {
		ids, err := r.expand(ctx, name)
		if err != nil {
			r.report.Fail(err, name, filepath.Join(r.Root, name))
			continue
		}
		selected.add(!IsGroup(name), ids...)
	}
	return selected
}

func (r *run) expand(ctx context.Context, name string) (ids []atom.ID, err error) {
	if !IsGroup(name) {
		id, err := r.resolve(ctx, name)
		return []atom.ID{id}, err
	}
	if r.pinned != nil {
		if ids = inGroup(slices.Clone(r.pinned), name); len(ids) == 0 {
			err = atom.Errorf(atom.NotPinned, "the lock file has no atom there")
		}
		return ids, err
	}
	listed, err := r.published(ctx, name)
	if err == nil && len(listed) == 0 {
		err = atom.Errorf(atom.NotFound, "the catalog publishes no atom there; see `atoms cache list --remote`")
	}
	for _, entry := range listed {
		ids = append(ids, entry.ID)
	}
	return ids, err
}

// resolve reads an ID or an alias.
func (r *run) resolve(ctx context.Context, name string) (atom.ID, error) {
	alias, isAlias := AliasOf(name)
	switch {
	case !isAlias:
		return atom.ParseID(name)
	case r.pinned != nil:
		return r.cache.Listing.ResolvePinned(alias, r.pinned)
	}
	if r.Op == Lock && !r.client.Guest {
		req := r.lookup()
		req.RefreshSince = r.started // A lock file is to have what the source has now.
		if id, _, err := r.cache.Resolve(ctx, alias, req); err == nil {
			return id, nil
		}
	}
	id, _, err := r.cache.Resolve(ctx, alias, r.lookup())
	return id, err
}

// published asks for each catalog's index once in a command, however many of its classes are named.
func (r *run) published(ctx context.Context, group string) ([]cache.Listed, error) {
	catalog, class, _ := strings.Cut(group, "/")
	if r.indexes[catalog] == nil {
		r.indexes[catalog] = sync.OnceValues(func() ([]cache.Listed, error) {
			return r.cache.Listing.Published(ctx, catalog, r.lookup())
		})
	}
	listed, err := r.indexes[catalog]()
	inOtherClass := func(entry cache.Listed) bool { return class != "" && entry.ID.Class != class }
	return slices.DeleteFunc(slices.Clone(listed), inOtherClass), err
}

func inGroup(ids []atom.ID, group string) []atom.ID {
	return slices.DeleteFunc(ids, func(id atom.ID) bool { return !strings.HasPrefix(id.String(), group+"/") })
}

// namedOrCached returns the IDs in the request or, if it has none, all that are cached. It uses no network.
func (r *run) namedOrCached() ([]atom.ID, error) {
	if len(r.Names) == 0 {
		return r.cache.Listing.Cached()
	}
	var ids []atom.ID
	for _, name := range r.Names {
		id, err := atom.ParseID(name)
		if alias, isAlias := AliasOf(name); isAlias {
			id, err = r.cache.Listing.ResolveCached(alias)
		}
		switch {
		case err == nil:
			ids = append(ids, id)
		case atom.KindOf(err) == atom.Usage:
			return nil, err
		case r.Op != Purge: // It is no error to purge what is absent.
			r.report.Fail(err, name, filepath.Join(r.Root, name))
		}
	}
	return distinct(ids), nil
}

// distinct keeps the first of equal elements.
func distinct[T comparable](all []T) (firsts []T) {
	seen := map[T]bool{}
	for _, element := range all {
		if !seen[element] {
			firsts, seen[element] = append(firsts, element), true
		}
	}
	return firsts
}
