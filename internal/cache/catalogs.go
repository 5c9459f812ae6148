package cache

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/mirror"
)

// catalogs knows which catalogs exist, and their sources. It never changes.
type catalogs struct {
	disk       *store.Store
	configured map[string][]mirror.Source
	sets       map[string]*mirror.Set
	identities map[string]policy.Sources
}

// noSources stands in for the sources of a catalog that has only a folder in the root.
var noSources = mirror.New(mirror.Options{})

func newCatalogs(disk *store.Store, o Options) catalogs {
	c := catalogs{disk: disk, configured: o.Sources, sets: map[string]*mirror.Set{}, identities: map[string]policy.Sources{}}
	root := struct {
		*store.Store
		store.Failures
	}{disk, disk.SourceFailures(o.route())}
	for catalog, sources := range o.Sources {
		c.identities[catalog] = policy.Sources{Fingerprint: fingerprint(answering(sources)), Names: portableNames(sources)}
		c.sets[catalog] = mirror.New(mirror.Options{
			Catalog: catalog, Sources: sources, Timeout: o.Timeout, Retries: o.Retries,
			Memory: root, Snapshots: root, DraftTTL: o.DraftTTL, NotFoundTTL: o.NotFoundTTL,
			Now: o.Now, Logger: o.Logger,
		})
	}
	return c
}

// route is the same in processes that reach their sources by the same proxies, and wait as long for them.
// What failed for one of those would fail for the others.
func (s Settings) route() string {
	proxies := slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		return !strings.HasSuffix(name, "_PROXY") && !strings.HasSuffix(name, "_proxy")
	})
	slices.Sort(proxies)
	return fmt.Sprintf("%s %.4x", s.Timeout, sha256.Sum256(fmt.Append(nil, proxies))) // They may hold a password.
}

// answering returns the sources that speak for a catalog: its canonical ones, or else its mirrors.
func answering(sources []mirror.Source) []mirror.Source {
	hasCanonical := slices.ContainsFunc(sources, isCanonical)
	return slices.DeleteFunc(slices.Clone(sources), func(source mirror.Source) bool { return source.Canonical != hasCanonical })
}

func fingerprint(sources []mirror.Source) string {
	sum := sha256.New()
	for _, source := range sources {
		fmt.Fprintf(sum, "%q %q\n", source.Name(), source.Fingerprint())
	}
	return fmt.Sprintf("%.8x", sum.Sum(nil))
}

func portableNames(sources []mirror.Source) (lines string) {
	for _, source := range sources {
		lines += policy.PortableName(source.Name()) + "\n"
	}
	return lines
}

func isCanonical(source mirror.Source) bool { return source.Canonical }

func (c catalogs) close() {
	for _, set := range c.sets {
		set.Close()
	}
}

func (c catalogs) hasSource(catalog string) bool { return c.sets[catalog] != nil }

func (c catalogs) hasCanonicalSource(catalog string) bool {
	return slices.ContainsFunc(c.configured[catalog], isCanonical)
}

func (c catalogs) hasRemoteSource(catalog string) bool {
	return slices.ContainsFunc(c.configured[catalog], func(source mirror.Source) bool { return source.Remote() })
}

func (c catalogs) sources(catalog string) *mirror.Set { return cmp.Or(c.sets[catalog], noSources) }

// check refuses a catalog that has neither a source nor a folder.
func (c catalogs) check(catalog string) error {
	if c.hasSource(catalog) || (atom.ValidName(catalog) && c.disk.Has(catalog)) {
		return nil
	}
	return atom.Errorf(atom.NotFound,
		"there is no catalog %q; check its spelling, or add a [[source]] for it to the config", catalog)
}

// sourceName undoes policy.PortableName, for a source that is still configured.
func (c catalogs) sourceName(catalog, portable string) string {
	for _, source := range c.configured[catalog] {
		if policy.PortableName(source.Name()) == portable {
			return source.Name()
		}
	}
	return cmp.Or(portable, "unknown")
}

func (c catalogs) health() (all []mirror.Health) {
	for _, catalog := range slices.Sorted(maps.Keys(c.sets)) {
		all = append(all, c.sets[catalog].Health()...)
	}
	return all
}

// maxOmissions is how many of a catalog's omissions one command tells.
const maxOmissions = 5

// Omissions returns warnings of what the sources left out, for a command that has just used names: catalogs, classes,
// aliases or IDs. It asks no source.
func (l *Listing) Omissions(names []string, failed bool) (warnings []string) {
	byCatalog := map[string][]string{}
	for _, name := range names {
		catalog, below, _ := strings.Cut(name, "/")
		byCatalog[catalog] = append(byCatalog[catalog], below)
	}
	for _, catalog := range slices.Sorted(maps.Keys(byCatalog)) {
		warnings = append(warnings, l.catalogs.omissions(catalog, byCatalog[catalog], failed)...)
	}
	return warnings
}

// omissions takes names without their catalog, or nil for all of it.
func (c catalogs) omissions(catalog string, names []string, failed bool) (lines []string) {
	for _, o := range c.sources(catalog).Omissions() {
		if names == nil || slices.ContainsFunc(names, func(name string) bool { return concerns(o, name, failed) }) {
			lines = append(lines, catalog+": "+o.Path+": "+o.Cause)
		}
	}
	if lines = sortedNames(lines); len(lines) > maxOmissions+1 {
		rest := fmt.Sprintf("%s: %d more files are left out; `atoms validate` in a checkout of it names all", catalog, len(lines)-maxOmissions)
		lines = append(lines[:maxOmissions], rest)
	}
	return lines
}

// concerns takes a name without its catalog. An omission that may hide any atom concerns one only if the command failed.
func concerns(o fetch.Omission, name string, failed bool) bool {
	class, name, isAtom := strings.Cut(name, "/")
	if slug, _, _ := strings.Cut(name, "@"); isAtom && o.Slug != "" {
		return o.Slug == slug && (o.Class == class || failed) // A broken file cannot tell its class.
	}
	return (class == "" || o.Class == "" || o.Class == class) && (!isAtom || failed)
}
