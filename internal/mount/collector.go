package mount

import (
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/text/printable"
	"github.com/atomcache/atomcache/mirror"
)

// refusalCauses are exported from the start, so that rate() sees the first of each.
var refusalCauses = []atom.Kind{
	atom.NotFound, atom.Withdrawn, atom.NotPinned, atom.Invalid, atom.OverLimit, atom.HashMismatch,
	atom.PinMismatch, atom.BadSignature, atom.Corrupt, atom.Unreachable, atom.Storage, atom.Config,
}

// collector reads the cache's own counters at each scrape.
type collector struct {
	*server

	mu         sync.Mutex
	usage      cache.Usage
	usageUntil time.Time
}

// Describe describes nothing, which makes this an unchecked collector: sources come and go.
func (c *collector) Describe(chan<- *prometheus.Desc) {}

type samples chan<- prometheus.Metric

func (out samples) counter(name, help string, value int64, labels prometheus.Labels) {
	desc := prometheus.NewDesc("atoms_"+name+"_total", help, nil, labels)
	out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value))
}

func (out samples) gauge(name, help string, value int64, labels prometheus.Labels) {
	desc := prometheus.NewDesc("atoms_"+name, help, nil, labels)
	out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value))
}

func (c *collector) Collect(channel chan<- prometheus.Metric) {
	out, stats, usage := samples(channel), c.source.Cache.Stats(), c.currentUsage()
	requests, nodes := c.fs.Counts()
	out.counter("hits", "Lookups served without asking a source.", stats.Hits, nil)
	out.counter("misses", "Lookups that asked a source.", stats.Misses, nil)
	out.counter("shared_fetches", "Callers that waited for another's lookup.", stats.SharedFetches, nil)
	out.counter("repairs", "Corrupt entries that were replaced.", stats.Repairs, nil)
	out.counter("evictions", "Entries removed to keep within max_size.", stats.Evictions, nil)
	out.counter("fuse_requests", "Requests from the kernel.", int64(requests), nil)
	out.counter("restarts", "Times that the server was started again.", int64(c.spec.Restarts), nil)
	for _, cause := range refusalCauses {
		out.counter("refusals", "Refused lookups.", stats.Refused[cause], prometheus.Labels{"cause": string(cause)})
	}
	out.gauge("cache_entries", "Atoms on disk.", int64(usage.Entries), nil)
	out.gauge("cache_bytes", "Size of the atoms on disk.", usage.Bytes, nil)
	out.gauge("memory_bytes", "Size of the memory tier.", stats.MemoryBytes, nil)
	out.gauge("fetches_in_flight", "Atoms being fetched or stored.", int64(stats.Fetching), nil)
	out.gauge("fuse_nodes", "Files and folders that the kernel holds.", int64(nodes), nil)
	out.sources(stats.Sources)
}

func (out samples) sources(sources []mirror.Health) {
	seen := map[[2]string]bool{}
	for _, source := range sources {
		if seen[[2]string{source.Catalog, source.Source}] {
			continue // a series that stands twice would fail the whole scrape
		}
		seen[[2]string{source.Catalog, source.Source}] = true
		labels := prometheus.Labels{"catalog": source.Catalog, "source": printable.Text(source.Source)}
		up := int64(0)
		if source.State == "ok" || source.State == "untried" {
			up = 1
		}
		out.gauge("source_up", "0 if the source's last answer was a failure.", up, labels)
		out.counter("source_answers", "Atoms and definite refusals from the source.", source.Answers, labels)
		out.counter("source_failures", "Failures of the source.", source.Failures, labels)
		out.counter("source_altered", "Atoms from the source that failed a hash, a pin or a signature.", source.Altered, labels)
	}
}

// currentUsage spends at most a twentieth of the time on walking the store, however often it is scraped.
func (c *collector) currentUsage() cache.Usage {
	c.mu.Lock()
	defer c.mu.Unlock()
	if started := time.Now(); started.After(c.usageUntil) {
		if usage, err := c.source.Cache.Usage(); err == nil {
			c.usage = usage
		}
		if took := time.Since(started); took > 10*time.Millisecond {
			c.usageUntil = started.Add(20 * took)
		}
	}
	return c.usage
}
