package mirror

import (
	"context"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
)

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
	if ask == nil {
		return atom.Errorf(atom.Usage, "Try needs a function that asks a source")
	}
	members := s.candidates(scope)
	verdict := newVerdict(members, scope.Lenient)
	for queue := slices.Clone(members); len(queue) > 0 && !verdict.definitelyAbsent(); {
		var m *member
		m, queue = s.next(queue)
		err := s.consult(ctx, scope, m, ask)
		if err == nil || ourFault(ctx, err) {
			return err
		}
		if verdict.add(m, err); atom.KindOf(err) == atom.Withdrawn {
			break
		}
	}
	failure := verdict.err(s.options.Catalog)
	if scope.AcceptStale && Outage(failure) {
		return s.tryExpiredSnapshots(members, ask, verdict)
	}
	return failure
}

// tryExpiredSnapshots is the last resort in an outage. It lets an atom be read that was never named before.
func (s *Set) tryExpiredSnapshots(members []*member, ask func(Source) error, verdict *verdict) error {
	for _, m := range members {
		if !m.HasSnapshots() {
			continue
		}
		if err := ask(m.as(m.Kept(true))); err == nil {
			return nil
		} else if atom.KindOf(err) == atom.Withdrawn {
			verdict.add(m, err)
			break
		}
	}
	return verdict.err(s.options.Catalog)
}

// as returns the member's role with another view of its source.
func (m *member) as(view *fetch.Source) Source {
	return Source{Source: view, Canonical: m.Canonical, Priority: m.Priority}
}

// ourFault reports whether the caller gave up, or its own copy is damaged.
func ourFault(ctx context.Context, err error) bool {
	return ctx.Err() != nil || atom.KindOf(err) == atom.Corrupt
}

// consult asks one source, if that is allowed, and records how it did.
func (s *Set) consult(ctx context.Context, scope Scope, m *member, ask func(Source) error) error {
	offline := scope.Offline && m.Remote()
	// A kept snapshot spares each atom the timeout of a source that is known to be down.
	if m.HasSnapshots() && scope.RefreshSince.IsZero() && (offline || s.resting(m)) {
		if err := ask(m.as(m.Kept(offline || scope.AcceptStale))); atom.KindOf(err) != atom.Unreachable {
			return err
		}
	}
	if offline {
		return atom.Errorf(atom.Unreachable, "not asked, because of --offline")
	}
	if err := s.checkRetryAfter(m); err != nil {
		return err
	}
	err := ask(m.as(m.RefreshedSince(scope.RefreshSince)))
	// A full disk may be ours to blame, or an endless body's. The next source can tell.
	if !ourFault(ctx, err) && atom.KindOf(err) != atom.Storage {
		s.record(m, err)
	}
	return err
}

// Resting reports whether there is no source in scope that is worth asking now.
func (s *Set) Resting(scope Scope) bool {
	return !slices.ContainsFunc(s.candidates(scope), func(m *member) bool {
		return !s.resting(m) && (!scope.Offline || !m.Remote())
	})
}

func (s *Set) candidates(scope Scope) []*member {
	s.recall.Do(s.recallMirrors)
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.members), func(m *member) bool { return scope.CanonicalOnly && !m.Canonical })
}

// next takes the first source that is not resting, else the first. It is called at each step,
// since another call may have found a source down meanwhile.
func (s *Set) next(queue []*member) (*member, []*member) {
	i := max(slices.IndexFunc(queue, func(m *member) bool { return !s.resting(m) }), 0)
	m := queue[i]
	return m, slices.Delete(queue, i, i+1)
}
