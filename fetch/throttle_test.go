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
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// atATime is a host that works on few requests at once, and refuses the others with status.
// Its work takes time before the headers, or between them and the body.
func atATime(few, status int, slowBody bool) Fault {
	working := make(chan struct{}, few)
	return func(w http.ResponseWriter, r *http.Request) bool {
		select {
		case working <- struct{}{}:
		default:
			return Answer(status, "")(w, r)
		}
		if slowBody {
			_ = http.NewResponseController(w).Flush()
		}
		time.Sleep(10 * time.Millisecond)
		<-working
		return false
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
	for status, slowBody := range map[int]bool{http.StatusTooManyRequests: false, http.StatusServiceUnavailable: true} {
		origin := NewOrigin(t)
		origin.Break(atATime(3, status, slowBody))
		Equal(t, "failed atoms", fetchAtOnce(t, origin, 96), 0)
	}
}

func TestAHostThatRefusesEverythingGetsNoExtraRequests(t *testing.T) {
	origin := NewOrigin(t)
	origin.Break(Down)
	Equal(t, "failed atoms", fetchAtOnce(t, origin, 30), 30)
	Equal(t, "manifests asked for", origin.Count(atom.ManifestName), 3*30)
}

func TestARefusedRetryCountsUnlessTheServerIsFull(t *testing.T) {
	refusal := atom.Errorf(atom.Unreachable, "%w", transient{error: errInternal})
	const endless = 20 // RetryMax ends it sooner.
	for name, tc := range map[string]struct{ othersServed, othersRefused, retries int64 }{
		"an outage": {0, 9, 2}, "one bad file": {9, 0, 2}, "one bad atom": {9, 1, 2}, "a full server": {9, 9, endless},
	} {
		w := &webOrigin{options: Options{Retries: 2}}
		tries := &tries{origin: w, besideOthers: true}
		var retries int64
		for ; retries < endless; retries++ {
			tries.refusals++
			w.refused.Add(1 + tc.othersRefused)
			w.served.Add(tc.othersServed)
			if again, _ := tries.worthAnother(t.Context(), nil, refusal); !again {
				break
			}
		}
		Equal(t, "retries for "+name, retries, tc.retries)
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

		start(t.Context(), 5)
		wantSent("before a refusal", 5)
		Equal(t, "beside others", limiter.leaveRefused(), true)
		givingUp, giveUp := context.WithCancel(t.Context())
		start(givingUp, 1)
		wantSent("after a refusal", 0)
		giveUp()
		start(t.Context(), 10)
		wantSent("while four are in flight", 0)
		limiter.leave()
		wantSent("when one has ended", 1)
		time.Sleep(raiseEvery)
		wantSent("when the limit has grown", 2)
		for range 5 {
			limiter.leaveRefused()
		}
		wantSent("while refusals come in", 0)
		Equal(t, "beside others at last", limiter.leaveRefused(), false)
		wantSent("when the last request was refused too", 7)

		limiter.leaveRefused()
		start(t.Context(), 2*limitLiftedAt)
		time.Sleep(20 * raiseEvery)
		wantSent("long after a refusal", 2*limitLiftedAt)
	})
}

func TestAThrottleSendsRequestsOfLowPriorityLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter := throttle{limit: 1, inFlight: 1}
		var awaited atomic.Bool
		sent := make(chan string)
		queue := func(ctx context.Context, name string) {
			go func() {
				Check(t, limiter.enter(ctx))
				sent <- name
			}()
			synctest.Wait()
		}
		low := WithLowPriority(t.Context(), func() bool { return true })
		queue(low, "low")
		queue(low, "second low")
		queue(WithLowPriority(t.Context(), func() bool { return !awaited.Load() }), "awaited later")
		queue(t.Context(), "normal")
		queue(t.Context(), "second normal")
		for _, want := range []string{"normal", "awaited later", "second normal", "low", "second low"} {
			limiter.leave()
			Equal(t, "sent next", <-sent, want)
			awaited.Store(true)
		}
	})
}
