package cache

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/mirror"
)

// Listing tells what the cache has and what catalogs publish. It verifies nothing, and fetches no atom.
type Listing struct {
	options  *Options
	disk     *store.Store
	local    *local.Atoms
	catalogs catalogs
	indexes  *indexes
}

// CheckCatalog refuses a catalog that has neither a source nor a folder.
func (l *Listing) CheckCatalog(catalog string) error { return l.catalogs.check(catalog) }

// Has reports whether an atom has an entry on disk.
func (l *Listing) Has(id atom.ID) bool { return l.disk.Has(id.String()) }

// IsCached reports whether an atom has an entry, on disk or only in memory.
func (l *Listing) IsCached(id atom.ID) bool {
	held := l.local.InUse(id)
	defer held.Release()
	return (held != nil && held.Unstored()) || l.Has(id)
}

// Catalogs lists those with a source or a folder.
func (l *Listing) Catalogs() ([]string, error) {
	names, err := l.disk.Catalogs()
	return sortedNames(slices.AppendSeq(names, maps.Keys(l.options.Sources))), err
}

// Cached lists every atom that has an entry, or that the lock file pins and is stored so, sorted.
func (l *Listing) Cached() ([]atom.ID, error) {
	unstored := l.local.Unstored() // This comes first, or a commit between the two calls would hide an atom.
	stored, err := l.disk.Entries()
	for id := range l.options.Lock {
		if l.pinnedRecord(id).Exists() {
			stored = append(stored, id)
		}
	}
	return sortedIDs(unstored, stored), err
}

// pinnedRecord returns the zero Record unless the lock file pins the atom, and those files are stored.
func (l *Listing) pinnedRecord(id atom.ID) policy.Record {
	if l.options.Lock[id] == nil {
		return policy.Record{}
	}
	name, _ := l.local.Record(id)
	return l.local.StoredRecord(local.Ref{ID: id, Pin: l.options.Lock[id]}, name)
}

// Known lists every atom that has an entry, a record or pinned content, sorted.
func (l *Listing) Known() ([]atom.ID, error) {
	cached, cachedErr := l.Cached()
	recorded, recordedErr := l.disk.Recorded()
	pins, err := l.disk.AllPins()
	for _, key := range pins {
		recorded = append(recorded, key.ID)
	}
	return sortedIDs(cached, recorded, l.local.UnsavedRetirements()), cmp.Or(cachedErr, recordedErr, err)
}

// NoAtoms is what to say of a catalog whose source answers, and lists nothing.
const NoAtoms = "its source has no atoms at all; if they are in a folder of it, set subdir, and for plain files add an ATOMS.yml"

// Published asks a catalog's sources what it publishes. In an outage, mirrors and kept snapshots answer,
// with a warning.
func (l *Listing) Published(ctx context.Context, catalog string, req Request) ([]Listed, error) {
	scope := mirror.Scope{
		Offline: req.Offline, RefreshSince: req.RefreshSince, CanonicalOnly: req.CanonicalOnly && l.catalogs.hasCanonicalSource(catalog),
	}
	asked := l.indexes.ask(ctx, catalog, scope, true)
	if scope.CanonicalOnly && errors.Is(asked.err, policy.ErrNoIndex) { // Then a mirror's is all there is.
		scope.CanonicalOnly = false
		asked = l.indexes.ask(ctx, catalog, scope, true)
	}
	listed, warning, failure := asked.listed, "", asked.err
	if asked.mirrored && asked.outage != nil {
		warning = asked.outage.Error()
	} else if failure == nil && len(listed) == 0 {
		warning = NoAtoms
	}
	snapshots := mirror.Scope{Offline: true, AcceptStale: true, CanonicalOnly: asked.mirrored}
	switch {
	case req.refresh():
	case asked.mirrored: // Either may be the newer.
		listed = union(listed, l.indexes.ask(ctx, catalog, snapshots, false).listed)
	case mirror.Outage(failure):
		if kept := l.indexes.ask(ctx, catalog, snapshots, false); kept.err == nil {
			listed, warning, failure = kept.listed, "listed from a kept snapshot, which may be out of date: "+failure.Error(), nil
		}
	}
	if warning != "" && req.Warn != nil {
		req.Warn(catalog + ": " + warning)
	}
	return listed, failure
}

// union returns a sorted index of all that is in a or b. Of an atom in both it has what a says, unless b has it retired.
func union(a, b []Listed) []Listed {
	retired := slices.DeleteFunc(slices.Clone(b), func(l Listed) bool { return l.Lifecycle != atom.Retired })
	both := slices.Concat(retired, a, b)
	slices.SortStableFunc(both, func(a, b Listed) int { return a.ID.Compare(b.ID) })
	return slices.CompactFunc(both, func(a, b Listed) bool { return a.ID == b.ID })
}

// Names lists the classes of a catalog or, given a class, its atoms that can be served. Under a lock file
// those are the pins, so that a listing does not depend on how far Prefetch has come.
// It uses the network only if it is to browse, and then only for the index.
func (l *Listing) Names(ctx context.Context, catalog, class string) (names []string, err error) {
	candidates := slices.AppendSeq(l.local.Unstored(), maps.Keys(l.options.Lock))
	if l.options.Browse && l.options.Lock == nil {
		index, _ := l.indexes.get(ctx, catalog, policy.MaxValidity, false) // An end of ctx is reported below.
		for _, listed := range index.listed {
			if listed.Lifecycle != atom.Retired {
				candidates = append(candidates, listed.ID)
			}
		}
	}
	switch {
	case l.options.Lock != nil: // Nothing else that is stored can be served.
	case class == "":
		names, err = l.disk.Classes(catalog)
	default:
		var stored []atom.ID
		stored, err = l.disk.Atoms(catalog, class)
		candidates = append(candidates, stored...)
	}
	for _, id := range candidates {
		switch lock := l.options.Lock; {
		case id.Catalog != catalog || (lock != nil && lock[id] == nil):
		case class == "":
			names = append(names, id.Class)
		case id.Class == class && !l.Retired(id):
			names = append(names, id.Name())
		}
	}
	return sortedNames(names), cmp.Or(err, ctx.Err())
}

// Offers reports whether a recent listing showed an atom, with a lifecycle that is served, and no source has denied it
// since. It uses no network.
func (c *Cache) Offers(id atom.ID) bool {
	if !c.Listing.offers(id) {
		return false
	}
	_, gone := c.notFound.GetIfPresent(store.Name(id))
	return !gone
}

func (l *Listing) offers(id atom.ID) bool {
	if !l.options.Browse || l.options.Lock != nil {
		return false
	}
	l.indexes.mu.Lock()
	index := l.indexes.byCatalog[id.Catalog]
	l.indexes.mu.Unlock()
	i, found := slices.BinarySearchFunc(index.listed, id, func(listed Listed, id atom.ID) int { return listed.ID.Compare(id) })
	// A listing may come from an index that is MaxValidity old, and the kernel may keep it as long again.
	recent := l.options.Now().Sub(index.askedAt) < 3*policy.MaxValidity
	return found && recent && index.listed[i].Lifecycle != "" && index.listed[i].Lifecycle != atom.Retired && !l.Retired(id)
}

// othersFrom returns a few cached atoms, other than id, that a source gave.
func (l *Listing) othersFrom(source mirror.Source, id atom.ID) (others []atom.ID) {
	const wanted, maxRecordsRead = 3, 200
	classes, _ := l.disk.Classes(id.Catalog)
	read := 0
	for _, class := range classes {
		ids, _ := l.disk.Atoms(id.Catalog, class)
		for _, other := range ids {
			if record, _ := l.disk.ReadRecord(store.Name(other)); other != id && record.Source == policy.PortableName(source.Name()) {
				others = append(others, other)
			}
			if read++; len(others) == wanted || read == maxRecordsRead {
				return others
			}
		}
	}
	return others
}

// Retired reports whether an atom's record or its cached manifest says that it is retired.
func (l *Listing) Retired(id atom.ID) bool {
	if held := l.local.InUse(id); held != nil {
		held.Release()
		return false
	}
	if record, _ := l.local.Record(id); record.Retirement != "" {
		return true
	}
	// Most manifests need no parsing: UTF-16 and escapes are the only ways to hide the word.
	data, _ := l.disk.PeekManifest(id)
	if !bytes.Contains(bytes.ToLower(data), []byte(atom.Retired)) && !bytes.ContainsAny(data, "\x00\\") {
		return false
	}
	m, err := atom.ParseManifest(data)
	return err == nil && m.Lifecycle == atom.Retired
}

func sortedNames(names []string) []string {
	slices.Sort(names)
	return slices.Compact(names)
}

func sortedIDs(lists ...[]atom.ID) []atom.ID {
	ids := slices.Concat(lists...)
	slices.SortFunc(ids, atom.ID.Compare)
	return slices.Compact(ids)
}
