package mirror

import (
	"fmt"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestRetryAfterBindsASoleSource(t *testing.T) {
	for _, status := range []int{403, 429, 503} {
		var clock Clock
		origin := NewOrigin(t)
		origin.Break(Answer(status, "", "Retry-After", "10"))
		set := New(Options{Sources: []Source{webSource(origin)}, Now: clock.Now})
		for range 10 {
			Refused(t, manifestFrom(t, set), atom.Unreachable, "retry after 10s")
			clock.Advance(time.Second)
		}
		Equal(t, "requests", origin.Count(""), 1)
		origin.Break(nil)
		Refused(t, manifestFrom(t, set), atom.NotFound)
	}
}

func TestA401SaysThatTryingAgainWillNotHelp(t *testing.T) {
	origin := NewOrigin(t)
	origin.Break(Answer(401, ""))
	failure := atom.AsError(manifestFrom(t, New(Options{Sources: []Source{webSource(origin)}})))
	Contains(t, failure.Message, "trying again will not help")
	Equal(t, "kind", failure.Kind, atom.Unreachable)
}

// command is one process that asks for one atom.
func command(t *testing.T, options Options) {
	set := New(options)
	defer set.background.Wait()
	Refused(t, manifestFrom(t, set), atom.NotFound)
}

func TestNoAnswerMakesEveryCommandAskForMirrors(t *testing.T) {
	for status, wait := range map[int]time.Duration{
		200: listLifetime, 400: listLifetime, 403: listLifetime, 405: listLifetime, 500: listLifetime, 503: listRetry,
	} {
		var clock Clock
		origin := NewOrigin(t)
		origin.Break(Only(fileName, Answer(status, "not TOML")))
		options := Options{Sources: []Source{webSource(origin)}, Memory: &memory{}, Now: clock.Now}
		for _, step := range []time.Duration{0, wait - 1} {
			clock.Advance(step)
			command(t, options)
			Equal(t, "requests", origin.Count(fileName), 1)
		}
		clock.Advance(1)
		command(t, options)
		Equal(t, "requests when due", origin.Count(fileName), 2)
	}
}

func TestAListFromTheFutureIsFetchedAgain(t *testing.T) {
	var ahead, right Clock
	ahead.Advance(24 * time.Hour)
	origin := NewOrigin(t)
	options := Options{Sources: []Source{webSource(origin)}, Memory: &memory{}}
	for _, options.Now = range []func() time.Time{ahead.Now, right.Now} {
		command(t, options)
	}
	Equal(t, "requests", origin.Count(fileName), 2)
}

func TestZeroValuesGiveErrorsAndNoPanic(t *testing.T) {
	for _, set := range []*Set{{}, New(Options{}), New(Options{Sources: []Source{{}}})} {
		Equal(t, "fails", manifestFrom(t, set) != nil, true)
		Refused(t, set.Try(t.Context(), Scope{}, nil), atom.Usage)
		Equal(t, "resting", set.Resting(Scope{}), len(set.Health()) == 0)
		set.Close()
	}
	Equal(t, "outage", Outage(nil), false)
}

func TestACommandStopsAskingOnlyAfterTwoTimeoutsInARow(t *testing.T) {
	set, scope := New(Options{Sources: folders("c1")}), Scope{Began: time.Now()}
	isAsked := func(scope Scope, answer error) (asked bool) {
		_ = set.Try(t.Context(), scope, func(Source) error { asked = true; return answer })
		return asked
	}
	timeout := source.TimeoutError(time.Second)
	for i, answer := range []error{timeout, nil, timeout, timeout} {
		Equal(t, fmt.Sprint("request ", i), isAsked(scope, answer), true)
	}
	Equal(t, "the next", isAsked(scope, nil), false)
	Equal(t, "a later command's", isAsked(Scope{Began: time.Now()}, timeout), true)
	Equal(t, "a reader's", isAsked(Scope{}, timeout), true)
}
