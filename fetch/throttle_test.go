package fetch

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/atomtest"
)

// atATime is a host that works on few requests at once, and refuses the others with status.
func atATime(few, status int) Fault {
	working := make(chan struct{}, few)
	return func(w http.ResponseWriter, r *http.Request) bool {
		select {
		case working <- struct{}{}:
			time.Sleep(20 * time.Millisecond)
			<-working
			return false
		default:
			return Answer(status, "")(w, r)
		}
	}
}

// fetchAtOnce publishes count atoms, fetches them all at the same time, and returns how many failed.
func fetchAtOnce(t *testing.T, origin *Origin, count int) int64 {
	s := source(Options{URL: origin.URL, Layout: Cache, Retries: 2, Timeout: Patience})
	var failed atomic.Int64
	var all sync.WaitGroup
	for i := range count {
		name := fmt.Sprintf("cat/kind/n%d@1.0.0", i)
		req := exactly(origin.Publish(name, Simple(name, atom.Published, "text")))
		req.ID = ID(name)
		all.Go(func() {
			if _, err := s.Fetch(t.Context(), req); err != nil {
				failed.Add(1)
			}
		})
	}
	all.Wait()
	return failed.Load()
}

func TestAHostThatTakesFewRequestsAtATimeFailsNoAtom(t *testing.T) {
	for _, status := range []int{http.StatusTooManyRequests, http.StatusServiceUnavailable} {
		origin := NewOrigin(t)
		origin.Break(atATime(3, status))
		Equal(t, "failed atoms", fetchAtOnce(t, origin, 96), 0)
	}
}

func TestAHostThatRefusesEverythingGetsNoExtraRequests(t *testing.T) {
	origin := NewOrigin(t)
	origin.Break(Down)
	Equal(t, "failed atoms", fetchAtOnce(t, origin, 30), 30)
	Equal(t, "manifests asked for", origin.Count(atom.ManifestName), 3*30)
}

func TestARefusalBesideOtherRequestsCountsOnlyWhileNoneIsServed(t *testing.T) {
	refusal := atom.Errorf(atom.Unreachable, "%w", transient{error: errInternal})
	for served, want := range map[int64]int{0: 2, 1: 20} {
		tries := &tries{origin: &webOrigin{options: Options{Retries: 2}}, overloaded: true}
		retries := 0
		for ; retries < 20; retries++ {
			tries.origin.throttle.accepted += served
			if again, _ := tries.worthAnother(t.Context(), nil, refusal); !again {
				break
			}
		}
		Equal(t, "retries", retries, want)
	}
}

func TestAThrottleFollowsWhatTheServerTakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var limiter throttle
		var sent atomic.Int64
		start := func(ctx context.Context, count int) {
			for range count {
				go func() {
					if limiter.enter(ctx) == nil {
						sent.Add(1)
					}
				}()
			}
		}
		wantSent := func(when string, want int64) {
			t.Helper()
			synctest.Wait()
			Equal(t, "sent "+when, sent.Swap(0), want)
		}
		served, refused := &http.Response{StatusCode: http.StatusNotFound}, &http.Response{StatusCode: http.StatusTooManyRequests}

		start(t.Context(), 5)
		wantSent("before a refusal", 5)
		Equal(t, "overloaded", limiter.leave(refused), true)
		givingUp, giveUp := context.WithCancel(t.Context())
		start(givingUp, 1)
		wantSent("after a refusal", 0)
		giveUp()
		start(t.Context(), 10)
		wantSent("while four are in flight", 0)
		limiter.leave(served)
		wantSent("when one has ended", 1)
		time.Sleep(raiseEvery)
		wantSent("when the limit has grown", 2)
		for range 5 {
			limiter.leave(refused)
		}
		wantSent("while refusals come in", 0)
		Equal(t, "overloaded by one request", limiter.leave(refused), false)
		wantSent("when the last request was refused too", 7)

		limiter.leave(refused)
		start(t.Context(), 2*limitLiftedAt)
		time.Sleep(20 * raiseEvery)
		wantSent("long after a refusal", 2*limitLiftedAt)
	})
}
