package cache

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/mirror"
)

// Listed is an atom in an index, with its lifecycle if the index tells that.
type Listed = fetch.Listed

// indexes asks sources what their catalogs publish. It keeps the answers for a while,
// so that a crawl of a browsable mount asks once.
type indexes struct {
	options  Options
	catalogs catalogs
	tasks    *schedule.Tasks
	loading  *schedule.Group[string, index]

	mu        sync.Mutex
	byCatalog map[string]index
}

type index struct {
	listed []Listed
	until  time.Time
}

func newIndexes(catalogs catalogs, tasks *schedule.Tasks, o Options) *indexes {
	return &indexes{
		options: o, catalogs: catalogs, tasks: tasks,
		loading: schedule.NewGroup[string, index](tasks), byCatalog: map[string]index{},
	}
}

// recent returns a catalog's index, or in an outage the last one that was had.
func (x *indexes) recent(ctx context.Context, catalog string) []Listed {
	x.mu.Lock()
	kept := x.byCatalog[catalog]
	x.mu.Unlock()
	if x.options.Now().Before(kept.until) {
		return kept.listed
	}
	loaded, err := x.loading.Do(ctx, catalog, self, func(job *schedule.Job[index]) {
		listed, err := x.ask(x.tasks.Context(), catalog, mirror.Scope{})
		if err != nil {
			x.options.Logger.Warn("the catalog cannot be browsed", "catalog", catalog, "cause", err)
			listed = kept.listed
		}
		loaded := index{listed: listed, until: x.options.Now().Add(policy.MaxValidity)}
		x.mu.Lock()
		x.byCatalog[catalog] = loaded
		x.mu.Unlock()
		job.Answer(func(int) index { return loaded })
	})
	if err != nil {
		return kept.listed
	}
	return loaded.listed
}

// ask returns the index of the first source that has one.
func (x *indexes) ask(ctx context.Context, catalog string, scope mirror.Scope) (listed []Listed, err error) {
	if err := x.catalogs.check(catalog); err != nil {
		return nil, err
	}
	scope.Offline, scope.Lenient = scope.Offline || x.options.Offline, true
	err = x.catalogs.sources(catalog).Try(ctx, scope, func(source mirror.Source) (err error) {
		listed, err = source.List(ctx)
		return err
	})
	if err == nil {
		return listed, nil
	}
	if answers := atom.AsError(err).Answers; noneHasAnIndex(answers) {
		return nil, &atom.Error{
			Kind: atom.NotFound, Answers: answers,
			Message: "no source gives an index (exports/catalog.json) for the catalog; name its atoms one by one",
		}
	}
	return nil, err
}

// noneHasAnIndex tells a missing index from an outage: one source said "not found", and all were up.
func noneHasAnIndex(answers []atom.Answer) bool {
	notFound := func(a atom.Answer) bool { return a.Kind == atom.NotFound }
	failed := func(a atom.Answer) bool { return a.Kind != atom.NotFound && a.Kind != atom.Inconclusive }
	return slices.ContainsFunc(answers, notFound) && !slices.ContainsFunc(answers, failed)
}
