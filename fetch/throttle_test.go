package fetch

import (
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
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
	s := newSource(Options{URL: origin.URL, Layout: Cache, Retries: 2, Timeout: Patience})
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
