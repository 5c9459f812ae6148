// Package mirror decides which of a catalog's sources to ask next, and what their answers add up to.
//
// Canonical sources come first, then mirrors by priority. A source that had an outage rests
// and goes last, so that its timeout is paid once. Only canonical sources can say "not found"
// for a catalog that has any, and a later 404 never hides an earlier outage.
package mirror

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
)

// Source is a source and its standing in a catalog.
type Source struct {
	*fetch.Source
	Canonical bool
	Priority  int64 // of a mirror; the lowest goes first
}

// Options describe a catalog's sources.
type Options struct {
	Catalog string
	Sources []Source // ties keep this order

	// Timeout and Retries are for the mirrors that canonical sources name.
	Timeout time.Duration
	Retries int
	Memory  Memory // nil: canonical sources are not asked for their mirrors

	// Snapshots keeps what archives and git repositories gave, for later processes. It may be nil.
	Snapshots fetch.SnapshotStore
	// DraftTTL is how long a snapshot is used without asking its source. A negative one never ends.
	DraftTTL time.Duration
	// NotFoundTTL is how old a snapshot must be before a name that it lacks is a reason to ask.
	NotFoundTTL time.Duration

	Now    func() time.Time // nil: time.Now
	Logger *slog.Logger     // nil: silent
}

// Set is the sources of one catalog. It is safe for concurrent use.
type Set struct {
	options    Options
	recall     sync.Once
	background sync.WaitGroup
	stopped    context.Context
	stop       context.CancelFunc

	mu      sync.Mutex // guards members and their fields; never held during a request
	members []*member  // in order of preference
}

type member struct {
	Source
	health
	namedBy  *member   // the canonical source whose mirror.toml gave this mirror
	nextList time.Time // when to ask a canonical source for its mirror.toml again
}

// New returns a Set, which the caller must Close. It uses no network.
func New(options Options) *Set {
	if options.Now == nil {
		options.Now = time.Now
	}
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	s := &Set{options: options}
	s.stopped, s.stop = context.WithCancel(context.Background())
	for _, source := range options.Sources {
		s.members = append(s.members, &member{Source: source})
	}
	s.sortMembers()
	return s
}

// Close gives a request for mirror.toml a moment to finish, then ends it. Call it after the last Try.
func (s *Set) Close() {
	defer time.AfterFunc(time.Second, s.stop).Stop()
	s.background.Wait()
	s.stop()
}

func (s *Set) sortMembers() {
	slices.SortStableFunc(s.members, func(a, b *member) int {
		if a.Canonical || b.Canonical {
			return compareBools(b.Canonical, a.Canonical)
		}
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), compareBools(a.namedBy != nil, b.namedBy != nil))
	})
}

func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// Scope narrows the sources that a call may use.
type Scope struct {
	Offline       bool // local sources and kept snapshots only
	CanonicalOnly bool
	// Lenient is for files that a source need not have: no "not found" ends the search.
	Lenient bool

	// AcceptStale lets an expired snapshot answer when no source can be reached.
	AcceptStale bool
	// RefreshSince, if set, is the time.Now at which a refresh began. A snapshot is downloaded
	// again unless that was done since then, so all the atoms of one command share one download.
	RefreshSince time.Time
}

// Try calls ask for one source after another until it returns nil or there is a definite "no".
// Its error is an *atom.Error of the most telling kind, with every source's answer.
func (s *Set) Try(ctx context.Context, scope Scope, ask func(Source) error) error {
	queue := s.candidates(scope)
	verdict := verdict{open: scope.Lenient}
	for _, m := range queue {
		if m.Canonical {
			verdict.canonicalLeft++
		}
	}
	for len(queue) > 0 && !verdict.definitelyAbsent() {
		var m *member
		m, queue = s.next(queue)
		if scope.Offline && m.Remote() {
			verdict.add(m, atom.Errorf(atom.Unreachable, "not asked, because of --offline"))
			continue
		}
		err := ask(m.Source)
		if ctx.Err() != nil || atom.KindOf(err) == atom.Corrupt {
			return err // not the source's doing
		}
		// A full disk may be ours to blame, or an endless body's. The next source can tell.
		if atom.KindOf(err) != atom.Storage {
			s.record(m, err)
		}
		if err == nil {
			return nil
		}
		if verdict.add(m, err); atom.KindOf(err) == atom.Withdrawn {
			break
		}
	}
	return verdict.err(s.options.Catalog)
}

// Resting reports whether there is no source in scope that is worth asking now.
func (s *Set) Resting(scope Scope) bool {
	candidates := s.candidates(scope)
	s.mu.Lock()
	defer s.mu.Unlock()
	return !slices.ContainsFunc(candidates, func(m *member) bool {
		return !m.resting(s.options.Now()) && (!scope.Offline || !m.Remote())
	})
}

func (s *Set) candidates(scope Scope) []*member {
	s.recall.Do(s.recallMirrors)
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.members), func(m *member) bool { return scope.CanonicalOnly && !m.Canonical })
}

// next looks at each step, since another call may have found a source down meanwhile.
func (s *Set) next(queue []*member) (*member, []*member) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.options.Now()
	i := max(slices.IndexFunc(queue, func(m *member) bool { return !m.resting(now) }), 0)
	m := queue[i]
	return m, slices.Delete(queue, i, i+1)
}
