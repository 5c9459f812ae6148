package job

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/mount"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/verify"
)

// maxRefusals bounds what a command that tries endless names can make us keep. The latest count.
const maxRefusals = 1000

// usage is what the command asked for, and what it got.
type usage struct {
	keepUsed bool

	mu       sync.Mutex
	used     map[atom.ID]*use
	listed   map[atom.ID]bool
	refusals []refusal // The oldest comes first.
}

// use is the latest version of an atom that the command got.
type use struct {
	entry   *cache.Entry // It is held for the rest of the job.
	pinned  *verify.Pinned
	err     error // It is set if there is no pin.
	changed bool  // The command got another version before.
}

type refusal struct {
	name  string // an ID, an alias or a catalog
	cause error
}

func newUsage(keepUsed bool) *usage {
	return &usage{keepUsed: keepUsed, used: map[atom.ID]*use{}, listed: map[atom.ID]bool{}}
}

// add notes the outcome of a lookup.
func (u *usage) add(id atom.ID, entry *cache.Entry, err error) {
	if u.note(id.String(), err); err != nil || !u.keepUsed {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	before := u.used[id]
	if before != nil && slices.Equal(before.entry.Files(), entry.Files()) {
		return
	} else if before != nil {
		before.entry.Release()
	}
	latest := &use{entry: entry.Hold(), changed: before != nil}
	latest.pinned, latest.err = entry.Pinned() // Later, another process may have replaced the manifest.
	u.used[id] = latest
}

// note keeps a refusal, or forgets one if the name has now been served.
func (u *usage) note(name string, err error) {
	if _, refused := errors.AsType[*atom.Error](err); err != nil && !refused {
		return // The caller stopped waiting.
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.refusals = slices.DeleteFunc(u.refusals, func(r refusal) bool { return r.name == name })
	if err != nil {
		u.refusals = append(u.refusals[max(len(u.refusals)-maxRefusals+1, 0):], refusal{name, err})
	}
}

func (u *usage) refused() []ops.Problem {
	u.mu.Lock()
	defer u.mu.Unlock()
	var report ops.Report
	for _, r := range u.refusals {
		report.Fail(r.cause, r.name, "")
	}
	return report.Errors
}

// pin returns the lock file of the atoms that were used. The pins of the job's own lock file stay as they are.
// Without one, it asks whether the sources still have each draft, which may have come from the cache.
func (u *usage) pin(ctx context.Context, given verify.LockFile, warn func(string)) (verify.LockFile, error) {
	u.mu.Lock()
	used, listed := maps.Clone(u.used), maps.Clone(u.listed)
	u.mu.Unlock()
	for _, problem := range u.refused() {
		if problem.Code != atom.NotFound { // Programs try names that do not exist.
			warn(fmt.Sprintf("%s: the command was refused it, so it is not pinned: %s", problem.ID, problem.Message))
		}
	}
	if maps.DeleteFunc(listed, func(id atom.ID, _ bool) bool { return used[id] != nil }); len(listed) > 0 {
		warn(fmt.Sprintf("the command listed %d atoms that it did not look at, such as %s; they are not pinned, and so will not be listed",
			len(listed), slices.MinFunc(slices.Collect(maps.Keys(listed)), atom.ID.Compare)))
	}
	lock := verify.LockFile{}
	for id, use := range used {
		if use.err != nil {
			return nil, atom.Errorf(atom.KindOf(use.err), "%s cannot be pinned: %w", id, use.err)
		}
		lock[id] = cmp.Or(given[id], use.pinned)
	}

	ids := lock.IDs()
	unconfirmed := make([]error, len(ids))
	schedule.Each(cache.FetchesPerUser, ids, func(i int, id atom.ID) {
		if entry := used[id].entry; given == nil && !entry.Permanent() {
			entry.Retain(ctx)
			unconfirmed[i] = entry.CompareWithSource(ctx, cache.ThisProcess(), false)
		}
	})
	for i, id := range ids {
		if used[id].changed {
			warn(id.String() + ": it changed while the command ran, and the last version is pinned")
		}
		if unconfirmed[i] != nil {
			warn(fmt.Sprintf("%s: pinned as it was read, which a fresh machine may not be able to fetch: %v", id, unconfirmed[i]))
		}
	}
	return lock, nil
}

// dateOf returns the time that the command saw on an atom that it used.
func (u *usage) dateOf(id atom.ID) time.Time {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.used[id].entry.CachedAt()
}

// watchedSource notes what the mount answers without a Get.
type watchedSource struct {
	*mount.Backend
	usage *usage
}

func (s watchedSource) HasCatalog(catalog string) bool {
	err := s.Cache.Listing.CheckCatalog(catalog)
	if err != nil && atom.ValidName(catalog) {
		s.usage.note(catalog, err)
	}
	return err == nil
}

func (s watchedSource) List(ctx context.Context, catalog, class string) ([]string, error) {
	names, err := s.Backend.List(ctx, catalog, class)
	s.usage.mu.Lock()
	defer s.usage.mu.Unlock()
	for _, name := range names {
		if id, err := atom.ParseID(catalog + "/" + class + "/" + name); err == nil && s.usage.keepUsed {
			s.usage.listed[id] = true
		}
	}
	return names, err
}

func (s watchedSource) Resolve(ctx context.Context, alias atom.Alias, caller fusefs.Caller) (atom.ID, time.Duration, error) {
	id, validFor, err := s.Backend.Resolve(ctx, alias, caller)
	s.usage.note(alias.String(), err)
	if err == nil && s.usage.keepUsed { // A command that only reads the link needs its target's pin too.
		if target, err := s.Open(ctx, id, caller); err == nil {
			target.Release()
		}
	}
	return id, validFor, err
}
