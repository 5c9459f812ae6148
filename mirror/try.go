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
	// Began, if set, is the time.Now at which a command began. A source that was found to hang since then is
	// not asked while it rests, so a command of many atoms waits for two timeouts in all.
	Began time.Time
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
	if err := s.checkMayAsk(m, scope); err != nil {
		return err
	}
	askedAt := time.Now()
	err := ask(m.as(m.RefreshedSince(scope.RefreshSince)))
	// A full disk may be ours to blame, or an endless body's. The next source can tell.
	if ourFault(ctx, err) || atom.KindOf(err) == atom.Storage {
		return err
	}
	if hangs := s.record(m, askedAt, err); hangs {
		s.saveHang(m, err)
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

// byWeight runs from the least telling kind to the most.
var byWeight = []atom.Kind{
	atom.NotFound, atom.Inconclusive, atom.Unreachable, atom.Config, atom.Invalid, atom.OverLimit, atom.Storage,
	atom.HashMismatch, atom.PinMismatch, atom.BadSignature, atom.Withdrawn,
}

// verdict adds up the answers of sources that failed.
type verdict struct {
	answers       []atom.Answer
	canonicalLeft int  // that have not answered yet
	mayExist      bool // whatever the others say, "not found" cannot be definite
	unauthorized  bool // a source asked for other credentials
}

func newVerdict(members []*member, lenient bool) *verdict {
	v := &verdict{mayExist: lenient}
	for _, m := range members {
		if m.Canonical {
			v.canonicalLeft++
		}
	}
	return v
}

func (v *verdict) add(m *member, err error) {
	typed := atom.AsError(err)
	v.answers = append(v.answers, atom.Answer{
		Source: m.Name(), Canonical: m.Canonical, Kind: typed.Kind, Message: typed.Message,
	})
	if m.Canonical {
		v.canonicalLeft--
		v.mayExist = v.mayExist || fetch.HasAtom(err) || fetch.Doubtful(err)
	}
	v.unauthorized = v.unauthorized || fetch.Unauthorized(err)
}

// definitelyAbsent holds when one canonical source said so, and each other was up and showed no sign of the atom.
func (v *verdict) definitelyAbsent() bool {
	absent := false
	for _, answer := range v.answers {
		if answer.Canonical && answer.Kind != atom.NotFound && answer.Kind != atom.Inconclusive {
			return false
		}
		absent = absent || (answer.Canonical && answer.Kind == atom.NotFound)
	}
	return absent && v.canonicalLeft == 0 && !v.mayExist
}

func (v *verdict) err(catalog string) error {
	if len(v.answers) == 0 {
		return atom.Errorf(atom.Unreachable, "the catalog has no source to ask; add a [[source]] to the config")
	}
	kind := slices.MaxFunc(v.answers, func(a, b atom.Answer) int {
		return slices.Index(byWeight, a.Kind) - slices.Index(byWeight, b.Kind)
	}).Kind
	if v.definitelyAbsent() && kind != atom.Withdrawn {
		kind = atom.NotFound
	}
	err := &atom.Error{Kind: kind, Answers: v.answers}
	switch kind {
	case atom.NotFound:
		err.Message = "not found; check the name against `atoms cache list --remote " + catalog + "`"
	case atom.Unreachable, atom.Inconclusive:
		err.Kind, err.Message = atom.Unreachable, "no source could be reached or gave a usable answer"
		if v.unauthorized {
			err.Message = "a source wants other credentials, so trying again will not help; set or renew its token, password or SSH key"
		}
	default:
		err.Message = v.answers[slices.IndexFunc(v.answers, func(a atom.Answer) bool { return a.Kind == kind })].Message
	}
	return err
}

// Outage reports whether an error of Try means that the sources which speak for the catalog could
// not be heard: its canonical sources were down, or in a catalog without any, one of its mirrors.
func Outage(err error) bool {
	if err == nil {
		return false
	}
	typed := atom.AsError(err)
	if typed.Kind == atom.Unreachable {
		return true
	}
	down := false
	for _, answer := range typed.Answers {
		unheard := answer.Kind == atom.Unreachable || answer.Kind == atom.Inconclusive || answer.Kind == atom.Config
		if answer.Canonical && !unheard && answer.Kind != atom.NotFound {
			return false
		}
		down = down || unheard
	}
	return down && typed.Kind != atom.NotFound && typed.Kind != atom.Withdrawn
}
