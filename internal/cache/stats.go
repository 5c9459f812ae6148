package cache

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/mirror"
)

const latencySamples = 1024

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
	stats := c.counters.stats()
	_, stats.SharedFetches = c.lookups.Counts()
	stats.Evictions, stats.Refused = c.local.Evictor.Evictions(), c.refusals.countByKind()
	stats.Fetching = c.slots.InUse()
	stats.MemoryBytes, stats.Sources = c.local.MemoryUsed(), c.catalogs.health()
	return stats
}

// Refusals returns the latest, one for each atom, newest first.
func (c *Cache) Refusals() []store.Refusal { return c.refusals.latest() }

// counters count what happens on the lookup path.
type counters struct {
	timed   func(hit bool, took time.Duration)
	repairs atomic.Int64

	mu           sync.Mutex
	hits, misses int64
	latencies    [latencySamples]time.Duration // It is a ring.
}

func (c *counters) addLookup(req admitted, hit bool, started time.Time) {
	if req.terms.Background {
		return
	}
	took := time.Since(started)
	c.timed(hit, took)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.latencies[(c.hits+c.misses)%latencySamples] = took
	if hit {
		c.hits++
	} else {
		c.misses++
	}
}

func (c *counters) stats() Stats {
	c.mu.Lock()
	stats := Stats{Hits: c.hits, Misses: c.misses, Repairs: c.repairs.Load()}
	samples := slices.Clone(c.latencies[:min(c.hits+c.misses, latencySamples)])
	c.mu.Unlock()
	if len(samples) > 0 {
		slices.Sort(samples)
		percentile := func(p int) float64 { return float64(samples[(len(samples)*p-1)/100].Microseconds()) / 1000 }
		stats.Latency = Latency{P50: percentile(50), P95: percentile(95), P99: percentile(99)}
	}
	return stats
}

// Usage is what is on disk.
type Usage struct {
	Entries       int   `json:"entries"`
	Bytes         int64 `json:"bytes"`
	SnapshotBytes int64 `json:"snapshot_bytes,omitempty"`
}

// Usage reads every record.
func (c *Cache) Usage() (usage Usage, err error) {
	usage.Entries, usage.Bytes, err = c.local.Usage()
	usage.SnapshotBytes = c.local.SnapshotSize()
	return usage, err
}
