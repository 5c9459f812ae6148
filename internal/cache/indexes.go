package cache

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/mirror"
)

// Listed is an atom in an index, with its lifecycle if the index tells that.
type Listed = fetch.Listed

// indexRetry is how long an outage is remembered in the place of an index.
const indexRetry = 30 * time.Second

// indexes asks sources what their catalogs publish. It keeps the answers, so that
// many aliases, or a crawl of a browsable mount, cost one request.
type indexes struct {
	options  Options
	catalogs catalogs
	tasks    *schedule.Tasks
	loading  *schedule.Group[string, index]

	mu        sync.Mutex
	byCatalog map[string]index
}

// index is the outcome of the last request for a catalog's index.
type index struct {
	omissions []string
	listed    []Listed // It is sorted. After a failure it is the last one that was had.
	err       error
	outage    error // It is set if the sources could not be heard, and listed is from a stale snapshot or a mirror.
	mirrored  bool  // It is from a mirror, which may be behind, because the canonical sources were not heard.
	askedAt   time.Time
}

func newIndexes(catalogs catalogs, tasks *schedule.Tasks, o Options) *indexes {
	return &indexes{
		options: o, catalogs: catalogs, tasks: tasks,
		loading: &schedule.Group[string, index]{Tasks: tasks}, byCatalog: map[string]index{},
	}
}

// get returns a catalog's index, and asks for it if the one that is kept is maxAge old.
// A recheck is for a name that the index lacks: it may then be as old as a "not found", and so may a snapshot
// that it comes from. The error is that of ctx.
func (x *indexes) get(ctx context.Context, catalog string, maxAge time.Duration, recheck bool) (index, error) {
	x.mu.Lock()
	kept, ok := x.byCatalog[catalog]
	x.mu.Unlock()
	if recheck {
		maxAge = min(maxAge, x.options.NotFoundTTL)
	}
	if kept.outage != nil || (kept.err != nil && atom.KindOf(kept.err) != atom.NotFound) {
		maxAge = min(maxAge, indexRetry)
	}
	if age := x.options.Now().Sub(kept.askedAt); ok && age >= 0 && age < maxAge {
		return kept, nil
	}
	return x.loading.Do(ctx, catalog, self, func(call *schedule.Call[index]) {
		askedAt := x.options.Now()
		loaded := x.ask(x.tasks.Context(), catalog, mirror.Scope{AcceptStale: x.options.StaleAllowed()}, recheck)
		if loaded.askedAt = askedAt; loaded.err != nil {
			x.options.Logger.Warn("the catalog's index cannot be had", "catalog", catalog, "cause", loaded.err)
			loaded.listed = kept.listed
		}
		if loaded.omissions = x.catalogs.omissions(catalog, nil, false); !slices.Equal(loaded.omissions, kept.omissions) {
			for _, omission := range loaded.omissions { // Whoever browses has no other way to hear of them.
				x.options.Logger.Warn("a file is left out", "cause", omission)
			}
		}
		x.mu.Lock()
		x.byCatalog[catalog] = loaded
		x.mu.Unlock()
		call.Answer(func(int) index { return loaded })
	})
}

// forget makes the next get ask again.
func (x *indexes) forget(catalog string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.byCatalog, catalog)
}

// ask returns the index of the first source that has one. For recent, see fetch.Source.Recent.
func (x *indexes) ask(ctx context.Context, catalog string, scope mirror.Scope, recent bool) (asked index) {
	var answered mirror.Source
	// These are about the canonical sources. A 403 or a web page leaves doubt, since some servers give that for an index they lack.
	failed, doubt := false, false
	err := x.try(ctx, catalog, scope, func(source mirror.Source) (err error) {
		if answered = source; x.options.isShared(source) {
			asked.listed = x.options.Shared.List(catalog)
			return nil
		}
		if recent {
			answered.Source = source.Recent()
		}
		asked.listed, err = answered.List(ctx)
		if source.Canonical && err != nil {
			failed = failed || source.HasSnapshots() || fetch.Unauthorized(err)
			doubt = doubt || atom.KindOf(err) != atom.NotFound
		}
		return err
	})
	if err != nil {
		return index{err: err}
	}
	first, offline := answering(x.options.Sources[catalog])[0], scope.Offline || x.options.Offline
	if !answered.Canonical && first.Canonical {
		failed = failed || x.catalogs.sources(catalog).Resting(mirror.Scope{CanonicalOnly: true, Offline: offline})
		asked.mirrored = failed || doubt
	}
	if answered.Stale() {
		asked.outage = x.outage(catalog, "the kept snapshot", answered.Name())
	} else if asked.mirrored && failed && !offline {
		asked.outage = x.outage(catalog, "the index from a mirror", first.Name())
	}
	return asked
}

// outage says why what was listed in the place of a source may be out of date.
func (x *indexes) outage(catalog, listed, source string) error {
	cause := "not asked, because of --offline"
	for _, health := range x.catalogs.sources(catalog).Health() {
		if health.Source == source && health.LastError != "" {
			cause = health.LastError
		}
	}
	return atom.Errorf(atom.Unreachable, "%s may be out of date: %s", listed, cause)
}

// try calls list for one source after another, until one has an index.
func (x *indexes) try(ctx context.Context, catalog string, scope mirror.Scope, list func(mirror.Source) error) error {
	if err := x.catalogs.check(catalog); err != nil {
		return err
	}
	scope.Offline, scope.Lenient = scope.Offline || x.options.Offline, true
	err := x.catalogs.sources(catalog).Try(ctx, scope, list)
	if err == nil {
		return nil
	}
	if answers := atom.AsError(err).Answers; policy.AllUpAndOneSaid(atom.NotFound, answers) {
		failure := atom.Errorf(atom.NotFound,
			"%w; name its atoms one by one, with their versions, or for a repository write git+ and its clone URL", policy.ErrNoIndex)
		failure.Answers = answers
		return failure
	}
	return err
}
