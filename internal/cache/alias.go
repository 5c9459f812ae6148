package cache

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/mirror"
)

// maxCandidates bounds the atoms that one alias can make the cache ask for, if an index lists many that are gone.
const maxCandidates = 20

// staleAliasValidity is short, so that an alias follows its index soon after an outage.
const staleAliasValidity = time.Second

// Resolve returns the atom that an alias stands for, and how long a reader may rely on that.
// The versions come from the lock file if there is one, else from the index, and failing that from what is cached.
func (c *Cache) Resolve(ctx context.Context, alias atom.Alias, req Request) (atom.ID, time.Duration, error) {
	id, validFor, err := c.resolveAlias(ctx, alias, req)
	if err != nil && ctx.Err() == nil {
		c.refusals.addAlias(alias, req.Caller, err)
	}
	return id, validFor, err
}

func (c *Cache) resolveAlias(ctx context.Context, alias atom.Alias, req Request) (atom.ID, time.Duration, error) {
	if err := c.catalogs.check(alias.Catalog); err != nil {
		return atom.ID{}, 0, err
	}
	if c.Lock != nil {
		id, err := c.Listing.ResolvePinned(alias, c.pinned)
		return id, policy.MaxValidity, err
	}
	id, validFor, failure := c.resolveByIndex(ctx, alias, req)
	if failure == nil || ctx.Err() != nil {
		return id, validFor, failure
	}
	if !policy.AliasFallsBack(failure, req.refresh()) {
		return atom.ID{}, 0, failure
	}
	id, err := c.Listing.ResolveCached(alias)
	if err != nil {
		return atom.ID{}, 0, failure
	}
	c.warnOfNewer(alias, id, req, failure)
	return id, staleAliasValidity, nil
}

func (c *Cache) warnOfNewer(alias atom.Alias, id atom.ID, req Request, outage error) {
	c.warn(req, id, fmt.Sprintf("%s@%s is taken from what is cached or mirrored, and a newer version may exist: %s",
		alias.Slug, alias.Query, atom.AsError(outage).Message))
}

// resolveByIndex gets each candidate in turn, since an index may not tell of a retirement, or may be behind.
func (c *Cache) resolveByIndex(ctx context.Context, alias atom.Alias, req Request) (atom.ID, time.Duration, error) {
	index, validFor := c.indexFor(ctx, alias, req)
	if index.err != nil {
		return atom.ID{}, 0, index.err
	}
	refusal := error(atom.Errorf(atom.NotFound, "the catalog's index has no such version; see `atoms cache list --remote %s/%s`",
		alias.Catalog, alias.Class))
	if index.outage != nil {
		refusal, validFor = index.outage, staleAliasValidity
	} else if len(index.listed) == 0 {
		refusal = atom.Errorf(atom.NotFound, "%s", NoAtoms)
	}
	tried, listed := 0, index.listed
	if index.mirrored { // A mirror that is behind must not take the alias back.
		if cached, err := c.Listing.ResolveCached(alias); err == nil {
			listed = union(matches(alias, listed), []Listed{{ID: cached}})
		}
	}
	for _, version := range matches(alias, listed) {
		if version.Lifecycle == atom.Retired || (c.Listing.Retired(version.ID) && !req.refresh()) {
			refusal = errAllRetired
			continue
		} else if tried++; tried > maxCandidates {
			break
		}
		entry, err := c.Get(ctx, version.ID, req)
		switch policy.AliasCandidate(err) {
		case policy.Serve:
			defer entry.Release()
			if index.outage != nil {
				c.warnOfNewer(alias, version.ID, req, index.outage)
			}
			return version.ID, min(validFor, entry.ValidFor()), nil
		case policy.Reject:
			if atom.KindOf(err) == atom.Withdrawn {
				refusal = errAllRetired
			}
		case policy.Refuse:
			return atom.ID{}, 0, err
		default:
			if ctx.Err() == nil {
				c.refusals.addAlias(alias, req.Caller, atom.Errorf(atom.KindOf(err), "it stands for %s: %w", version.ID.Name(), err))
			}
			return version.ID, 0, ctx.Err()
		}
	}
	return atom.ID{}, 0, refusal
}

var errAllRetired = atom.Errorf(atom.Withdrawn, "every matching version is retired; use another atom or version")

// indexFor returns the index of an alias's catalog, and how long it holds. One that lacks the alias has been rechecked.
func (c *Cache) indexFor(ctx context.Context, alias atom.Alias, req Request) (index, time.Duration) {
	ttl := c.DraftTTL
	if ttl < 0 {
		ttl = math.MaxInt64
	}
	get := func(recheck bool) index {
		// The index that is kept is for all users, so a request on terms of its own neither uses nor changes it.
		if req.refresh() || (req.Offline && !c.Offline) {
			return c.Listing.indexes.ask(ctx, alias.Catalog, mirror.Scope{Offline: req.Offline, RefreshSince: req.RefreshSince}, recheck)
		}
		kept, err := c.Listing.indexes.get(ctx, alias.Catalog, ttl, recheck)
		kept.err = cmp.Or(err, kept.err)
		return kept
	}
	found := get(false)
	if found.err == nil && !req.refresh() && len(matches(alias, found.listed)) == 0 {
		found = get(true)
	}
	return found, max(ttl-c.Now().Sub(found.askedAt), 0)
}

// versionsOf returns the part of a sorted list that has an alias's slug.
func versionsOf[T any](alias atom.Alias, sorted []T, idOf func(T) atom.ID) []T {
	// No version of the slug sorts before an empty one.
	first := atom.ID{Catalog: alias.Catalog, Class: alias.Class, Slug: alias.Slug}
	start, _ := slices.BinarySearchFunc(sorted, first, func(element T, id atom.ID) int { return idOf(element).Compare(id) })
	end := start
	for ; end < len(sorted); end++ {
		if id := idOf(sorted[end]); id.Catalog != alias.Catalog || id.Class != alias.Class || id.Slug != alias.Slug {
			break
		}
	}
	return sorted[start:end]
}

// matches picks from a sorted index.
func matches(alias atom.Alias, index []Listed) (best []Listed) {
	var ids []atom.ID
	lifecycles := map[atom.ID]atom.Lifecycle{}
	for _, listed := range versionsOf(alias, index, func(l Listed) atom.ID { return l.ID }) {
		ids, lifecycles[listed.ID] = append(ids, listed.ID), listed.Lifecycle
	}
	for _, id := range alias.Matches(ids) {
		best = append(best, Listed{ID: id, Lifecycle: lifecycles[id]})
	}
	return best
}

// ResolvePinned returns the atom that an alias stands for among those of a lock file, which are sorted.
func (l *Listing) ResolvePinned(alias atom.Alias, pinned []atom.ID) (atom.ID, error) {
	return l.firstLive(alias.Matches(versionsOf(alias, pinned, func(id atom.ID) atom.ID { return id })),
		atom.Errorf(atom.NotPinned, "the lock file has no such version; pin it with `atoms add`"))
}

// ResolveCached returns the cached atom that an alias stands for. It uses no network.
func (l *Listing) ResolveCached(alias atom.Alias) (atom.ID, error) {
	unstored := l.local.Unstored()
	stored, err := l.disk.Atoms(alias.Catalog, alias.Class)
	if err != nil {
		return atom.ID{}, err
	}
	return l.firstLive(alias.Matches(append(stored, unstored...)), errNotCached)
}

func (l *Listing) firstLive(ids []atom.ID, ifNone error) (atom.ID, error) {
	if len(ids) == 0 {
		return atom.ID{}, ifNone
	}
	if i := slices.IndexFunc(ids, func(id atom.ID) bool { return !l.Retired(id) }); i >= 0 {
		return ids[i], nil
	}
	return atom.ID{}, errAllRetired
}
