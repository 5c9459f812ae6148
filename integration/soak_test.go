//go:build linux

package integration

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// soak is readers and writers at work on one mount.
type soak struct {
	*world
	metrics      string
	valid        [churnAtoms]map[string]bool
	reads, stale atomic.Int64
}

const soakVersions = 4

func TestSoak(t *testing.T) {
	w := worldOn(t, NewOrigin(t), "cache.draft_ttl_seconds = 0.2", "cache.stale_drafts = 'never'", "cache.max_size = '700kB'",
		"cache.memory_size = '1MiB'", "network.timeout_seconds = 60")
	needFUSE(t)
	w.sh("ulimit -n 256; atoms mount --metrics 127.0.0.1:0")
	s := &soak{world: w, metrics: w.mount().Metrics}
	for n := range churnAtoms {
		s.valid[n] = map[string]bool{}
		for version := range soakVersions {
			s.valid[n][edition(n, version)["a.txt"]] = true
		}
	}
	w.publishEdition(0)
	length := 5 * time.Second
	if *Long {
		length = 10 * time.Minute
	}
	s.run(length / 5)
	before := s.atRest()
	s.run(length)
	after := s.atRest()
	t.Logf("%d reads, %d of them ESTALE; %v evictions; at rest before: %v, after: %v",
		s.reads.Load(), s.stale.Load(), s.gauge("atoms_evictions_total"), before, after)
	Equal(t, "descriptor limit", s.gauge("process_max_fds") <= 256, true)
	Equal(t, "there were evictions", s.gauge("atoms_evictions_total") > 0, true)
	for name, slack := range map[string]float64{"descriptors": 4, "goroutines": 8, "live heap": 16 << 20, "nodes": 4} {
		if after[name] > before[name]+slack {
			t.Errorf("%s grew from %v to %v", name, before[name], after[name])
		}
	}
}

func (s *soak) run(length time.Duration) {
	deadline := time.Now().Add(length)
	var workers sync.WaitGroup
	work := func(stream int, step func(*rand.Rand)) {
		workers.Go(func() {
			for chance := rand.New(rand.NewPCG(*Seed, uint64(stream))); time.Now().Before(deadline) && !s.t.Failed(); {
				step(chance)
			}
		})
	}
	for reader := range 64 {
		work(reader, s.read)
	}
	work(64, s.change)
	work(65, s.change)
	hang := time.AfterFunc(length+2*Patience, func() {
		s.t.Error("a reader or a command hangs")
		_ = syscall.Kill(s.mounts[0].PID, syscall.SIGQUIT) // frees them, and logs the stacks
	})
	defer hang.Stop()
	workers.Wait()
}

func (s *soak) read(chance *rand.Rand) {
	n := chance.IntN(churnAtoms)
	data, err := os.ReadFile(s.path(numbered(n), "a.txt"))
	s.reads.Add(1)
	if errors.Is(err, syscall.ESTALE) { // the atom changed twice during one call
		s.stale.Add(1)
	} else if err != nil || !s.valid[n][string(data)] {
		s.t.Errorf("atom %d: read %d bytes, %.30q, %v", n, len(data), data, err)
	}
	time.Sleep(time.Duration(chance.IntN(20)) * time.Millisecond) // leaves the server a core
}

func (s *soak) change(chance *rand.Rand) {
	n := chance.IntN(churnAtoms)
	s.origin.Publish(numbered(n), edition(n, chance.IntN(soakVersions)))
	command := [][]string{{"fetch", "--refresh", numbered(n)}, {"purge", numbered(n)}, {"prune"}}[chance.IntN(3)]
	if r := s.world.run(append([]string{"cache"}, command...)...); r.code != 0 {
		s.t.Errorf("%v: %s", command, r.stderr)
	}
}

// atRest measures with the cache empty and the connections to the origin closed.
func (s *soak) atRest() map[string]float64 {
	s.expect(0, "cache", "purge", "--all", "--yes")
	s.origin.CloseClientConnections()
	var last map[string]float64
	Eventually(s.t, "the server comes to rest", func() bool {
		time.Sleep(200 * time.Millisecond)
		previous := last
		last = map[string]float64{
			"descriptors": s.gauge("process_open_fds"), "goroutines": s.gauge("go_goroutines"), "nodes": s.gauge("atoms_fuse_nodes"),
			"live heap": s.gauge("go_memstats_next_gc_bytes") / 2,
		}
		return previous["descriptors"] == last["descriptors"] && previous["nodes"] == last["nodes"]
	})
	return last
}

func (s *soak) gauge(name string) (value float64) {
	_, rest, _ := strings.Cut(scrape(s.t, s.metrics, "/metrics"), "\n"+name+" ")
	Must(fmt.Sscan(rest, &value))
	return value
}
