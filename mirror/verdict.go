package mirror

import (
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
)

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
			err.Message = "a source wants other credentials, so trying again will not help; set or renew its token or password"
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
