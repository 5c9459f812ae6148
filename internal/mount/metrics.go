package mount

import (
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/text/printable"
	"github.com/atomcache/atomcache/mirror"
)

const (
	maxScrapers       = 64
	concurrentScrapes = 8 // more get the status 503
)

// metrics is the HTTP endpoint of --metrics. It reads the cache's own counters at each scrape.
type metrics struct {
	server   *server
	listener net.Listener
	latency  *prometheus.HistogramVec

	mu         sync.Mutex
	usage      cache.Usage
	usageUntil time.Time
}

func newMetrics(s *server) (*metrics, error) {
	listener, err := inheritListener(metricsFD)
	if err != nil {
		return nil, err
	}
	m := &metrics{server: s, listener: listener, latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "atoms_lookup_duration_seconds", Help: "Time to resolve an atom, by whether a source was asked.",
		Buckets: prometheus.ExponentialBuckets(0.00005, 4, 11),
	}, []string{"result"})}
	m.latency.WithLabelValues("hit")
	m.latency.WithLabelValues("miss")
	return m, nil
}

func (m *metrics) observe(hit bool, took time.Duration) {
	result := "miss"
	if hit {
		result = "hit"
	}
	m.latency.WithLabelValues(result).Observe(took.Seconds())
}

func (m *metrics) serve() {
	registry := prometheus.NewRegistry()
	registry.MustRegister(m.latency, m,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: concurrentScrapes}))
	// Sources are no part of health: a restart would not bring them back.
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if mounttable.Find(m.server.spec.Root).Name != m.server.spec.Name {
			http.Error(w, "not mounted", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	endpoint := &http.Server{
		Handler: routes, ReadTimeout: 5 * time.Second, WriteTimeout: time.Minute, MaxHeaderBytes: 8 << 10,
		ConnState: new(connections).track,
	}
	go func() { m.server.logger.Error("the metrics endpoint stopped", "cause", endpoint.Serve(m.listener)) }()
}

// connections bounds those of the endpoint. A new one never waits, since it may be a liveness probe.
// Instead, the one that has gone longest without a request is closed.
type connections struct {
	mu   sync.Mutex
	open []net.Conn // the most recently active comes last
}

func (c *connections) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if state == http.StateIdle {
		return
	}
	c.open = slices.DeleteFunc(c.open, func(other net.Conn) bool { return other == conn })
	if state == http.StateNew || state == http.StateActive {
		c.open = append(c.open, conn)
	}
	if len(c.open) > maxScrapers {
		_ = c.open[0].Close()
		c.open = slices.Delete(c.open, 0, 1)
	}
}

// refusalCauses are exported from the start, so that rate() sees the first of each.
var refusalCauses = []atom.Kind{
	atom.NotFound, atom.Withdrawn, atom.NotPinned, atom.Invalid, atom.OverLimit, atom.HashMismatch,
	atom.PinMismatch, atom.BadSignature, atom.Corrupt, atom.Unreachable, atom.Storage, atom.Config,
}

// Describe describes nothing, which makes this an unchecked collector: sources come and go.
func (m *metrics) Describe(chan<- *prometheus.Desc) {}

type samples chan<- prometheus.Metric

func (out samples) counter(name, help string, value int64, labels prometheus.Labels) {
	desc := prometheus.NewDesc("atoms_"+name+"_total", help, nil, labels)
	out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value))
}

func (out samples) gauge(name, help string, value int64, labels prometheus.Labels) {
	desc := prometheus.NewDesc("atoms_"+name, help, nil, labels)
	out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value))
}

func (m *metrics) Collect(channel chan<- prometheus.Metric) {
	out, stats, usage := samples(channel), m.server.source.Cache.Stats(), m.currentUsage()
	requests, nodes := m.server.fs.Counts()
	out.counter("hits", "Lookups served without asking a source.", stats.Hits, nil)
	out.counter("misses", "Lookups that asked a source.", stats.Misses, nil)
	out.counter("shared_fetches", "Callers that waited for another's lookup.", stats.SharedFetches, nil)
	out.counter("repairs", "Corrupt entries that were replaced.", stats.Repairs, nil)
	out.counter("evictions", "Entries removed to keep within max_size.", stats.Evictions, nil)
	out.counter("fuse_requests", "Requests from the kernel.", int64(requests), nil)
	out.counter("restarts", "Times that the server was started again.", int64(m.server.spec.Restarts), nil)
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
func (m *metrics) currentUsage() cache.Usage {
	m.mu.Lock()
	defer m.mu.Unlock()
	if started := time.Now(); started.After(m.usageUntil) {
		if usage, err := m.server.source.Cache.Usage(); err == nil {
			m.usage = usage
		}
		if took := time.Since(started); took > 10*time.Millisecond {
			m.usageUntil = started.Add(20 * took)
		}
	}
	return m.usage
}
