package cache

import (
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
)

const latestRefusals = 10

// refusals keeps the causes of refused lookups, for the log, `atoms status` and `atoms cache inspect`.
type refusals struct {
	disk     *store.Store
	catalogs catalogs
	now      func() time.Time
	logger   *slog.Logger
	unsaved  *otter.Cache[atom.ID, store.Refusal] // Those that the disk would not take.

	mu     sync.Mutex
	counts map[atom.Kind]int64
	recent []store.Refusal // The oldest comes first.
}

func newRefusals(disk *store.Store, catalogs catalogs, o Options) *refusals {
	return &refusals{
		disk: disk, catalogs: catalogs, now: o.Now, logger: o.Logger, counts: map[atom.Kind]int64{},
		unsaved: otter.Must(&otter.Options[atom.ID, store.Refusal]{MaximumSize: maxRemembered}),
	}
}

func (r *refusals) describe(id atom.ID, caller Caller, err error) store.Refusal {
	return store.Refusal{ID: id.String(), At: r.now(), Caller: caller.String(), Cause: atom.AsError(err)}
}

// add logs and counts one caller's refusal, and returns err.
func (r *refusals) add(id atom.ID, caller Caller, err error) error {
	refusal := r.describe(id, caller, err)
	r.logger.Warn("refused", "id", refusal.ID, "caller", refusal.Caller, "code", refusal.Cause.Kind, "cause", err)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.counts[refusal.Cause.Kind]++
	r.recent = slices.DeleteFunc(r.recent, func(earlier store.Refusal) bool { return earlier.ID == refusal.ID })
	r.recent = append(r.recent[max(len(r.recent)-latestRefusals+1, 0):], refusal)
	return err
}

// addAlias is add and save for an alias, which is filed as an ID with its query for a version.
// Most such refusals come from the index in memory, so one that is repeated is not written again at once.
func (r *refusals) addAlias(alias atom.Alias, caller Caller, err error) {
	id := aliasAsID(alias)
	cause := atom.AsError(r.add(id, caller, err))
	if last := r.saved(id); last == nil || last.Cause.Message != cause.Message || r.now().Sub(last.At).Abs() > time.Minute {
		r.save(id, caller, err)
	}
}

func aliasAsID(alias atom.Alias) atom.ID {
	return atom.ID{Catalog: alias.Catalog, Class: alias.Class, Slug: alias.Slug, Version: alias.Query}
}

// save keeps the sources' answers, so that a later process can tell them too.
func (r *refusals) save(id atom.ID, caller Caller, err error) {
	refusal := r.describe(id, caller, renameSources(atom.AsError(err), policy.PortableName))
	if r.disk.SaveRefusal(refusal) == nil {
		r.unsaved.Invalidate(id)
	} else {
		r.unsaved.Set(id, refusal)
	}
}

// saved returns the last refusal that was saved for an atom, or nil.
func (r *refusals) saved(id atom.ID) *store.Refusal {
	refusal, ok := r.unsaved.GetIfPresent(id)
	if !ok {
		refusal, ok = r.disk.Refusal(id)
	}
	if !ok {
		return nil
	}
	return new(r.forDisplay(refusal))
}

func (r *refusals) forget(id atom.ID) {
	r.unsaved.Invalidate(id)
	r.disk.DropRefusal(id)
}

// latest returns the newest first, and one for each atom.
func (r *refusals) latest() []store.Refusal {
	all := r.disk.Refusals()
	r.mu.Lock()
	all = append(all, r.recent...)
	r.mu.Unlock()
	slices.SortStableFunc(all, func(a, b store.Refusal) int { return b.At.Compare(a.At) })
	latest, seen := []store.Refusal{}, map[string]bool{}
	for _, refusal := range all {
		if len(latest) < latestRefusals && !seen[refusal.ID] {
			latest, seen[refusal.ID] = append(latest, r.forDisplay(refusal)), true
		}
	}
	return latest
}

func (r *refusals) countByKind() map[atom.Kind]int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.counts)
}

func (r *refusals) forDisplay(refusal store.Refusal) store.Refusal {
	catalog, _, _ := strings.Cut(refusal.ID, "/")
	refusal.At = toSecond(refusal.At)
	refusal.Cause = renameSources(refusal.Cause, func(name string) string { return r.catalogs.sourceName(catalog, name) })
	return refusal
}

func renameSources(failure *atom.Error, rename func(string) string) *atom.Error {
	cause := *failure
	cause.Answers = slices.Clone(cause.Answers)
	for i := range cause.Answers {
		cause.Answers[i].Source = rename(cause.Answers[i].Source)
	}
	return &cause
}

// warnings logs each warning about an atom once a day, however often the atom is read.
type warnings struct {
	now      func() time.Time
	logger   *slog.Logger
	loggedAt *otter.Cache[string, time.Time]
}

func newWarnings(o Options) *warnings {
	loggedAt := otter.Must(&otter.Options[string, time.Time]{MaximumSize: maxRemembered})
	return &warnings{now: o.Now, logger: o.Logger, loggedAt: loggedAt}
}

func (w *warnings) log(id atom.ID, message string) {
	key, now := id.String()+" "+message, w.now()
	if last, ok := w.loggedAt.GetIfPresent(key); !ok || now.Sub(last) > 24*time.Hour {
		w.loggedAt.Set(key, now)
		w.logger.Warn(message, "id", id.String())
	}
}
