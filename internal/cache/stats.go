package cache

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/store"
	"github.com/atomcache/atomcache/mirror"
)

const latencySamples = 1024

type tally struct {
	shared, repairs, evictions atomic.Int64

	mu           sync.Mutex
	hits, misses int64
	latencies    [latencySamples]time.Duration // a ring
	refused      map[atom.Kind]int64
	latest       []store.Refusal // oldest first
}

func (t *tally) recent() []store.Refusal {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.latest)
}

func (c *Cache) count(hit bool, started time.Time) {
	took := time.Since(started)
	c.Timed(hit, took)
	t := &c.tally
	t.mu.Lock()
	defer t.mu.Unlock()
	t.latencies[(t.hits+t.misses)%latencySamples] = took
	if hit {
		t.hits++
	} else {
		t.misses++
	}
}

// Stats are counted since the cache was made. A hit is a lookup served without asking a source,
// a miss one that asked, and a shared fetch a caller that waited for another's lookup.
type Stats struct {
	Hits          int64               `json:"hits"`
	Misses        int64               `json:"misses"`
	SharedFetches int64               `json:"shared_fetches"`
	Repairs       int64               `json:"repairs"`
	Evictions     int64               `json:"evictions"`
	Refused       map[atom.Kind]int64 `json:"refused,omitempty"`
	Fetching      int                 `json:"fetches_in_flight"`
	MemoryBytes   int64               `json:"memory_bytes"`
	Latency       Latency             `json:"latency_ms"`
	Sources       []mirror.Health     `json:"sources"`
}

// Latency is of the latest 1,024 lookups, in milliseconds.
type Latency struct {
	P50 float64 `json:"p50"`
	P95 float64 `json:"p95"`
	P99 float64 `json:"p99"`
}

// Stats reads nothing per atom.
func (c *Cache) Stats() Stats {
	t := &c.tally
	stats := Stats{
		SharedFetches: t.shared.Load(), Repairs: t.repairs.Load(), Evictions: t.evictions.Load(),
		Fetching: len(c.allSlots), MemoryBytes: c.memory.used(),
	}
	t.mu.Lock()
	stats.Hits, stats.Misses, stats.Refused = t.hits, t.misses, maps.Clone(t.refused)
	samples := slices.Clone(t.latencies[:min(t.hits+t.misses, latencySamples)])
	t.mu.Unlock()
	if slices.Sort(samples); len(samples) > 0 {
		at := func(percent int) float64 { return float64(samples[(len(samples)*percent-1)/100].Microseconds()) / 1000 }
		stats.Latency = Latency{at(50), at(95), at(99)}
	}
	for _, catalog := range slices.Sorted(maps.Keys(c.catalogs)) {
		stats.Sources = append(stats.Sources, c.catalogs[catalog].Health()...)
	}
	return stats
}

// Usage is what is on disk.
type Usage struct {
	Entries int   `json:"entries"`
	Bytes   int64 `json:"bytes"`
}

// Usage reads every record.
func (c *Cache) Usage() (Usage, error) {
	uses, err := c.uses()
	usage := Usage{Entries: len(uses)}
	for _, u := range uses {
		usage.Bytes += u.size
	}
	return usage, err
}
