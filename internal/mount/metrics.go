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

	"github.com/atomcache/atomcache/internal/kernel/mounttable"
)

const (
	maxScrapers       = 64
	concurrentScrapes = 8 // more get the status 503
)

// metrics is the HTTP endpoint of --metrics. A nil one does nothing.
type metrics struct {
	listener net.Listener
	latency  *prometheus.HistogramVec
}

func newMetrics() (*metrics, error) {
	listener, err := inheritListener(metricsFD)
	if err != nil {
		return nil, err
	}
	m := &metrics{listener: listener, latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "atoms_lookup_duration_seconds", Help: "Time to resolve an atom, by whether a source was asked.",
		Buckets: prometheus.ExponentialBuckets(0.00005, 4, 11),
	}, []string{"result"})}
	m.latency.WithLabelValues("hit")
	m.latency.WithLabelValues("miss")
	return m, nil
}

func (m *metrics) address() string {
	if m == nil {
		return ""
	}
	return m.listener.Addr().String()
}

func (m *metrics) observe(hit bool, took time.Duration) {
	if m == nil {
		return
	}
	result := "miss"
	if hit {
		result = "hit"
	}
	m.latency.WithLabelValues(result).Observe(took.Seconds())
}

func (m *metrics) serve(s *server) {
	if m == nil {
		return
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(m.latency, &collector{server: s},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: concurrentScrapes}))
	// Sources are no part of health: a restart would not bring them back.
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if mounttable.Find(s.spec.Root).Name != s.spec.Name {
			http.Error(w, "not mounted", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	endpoint := &http.Server{
		Handler: routes, ReadTimeout: 5 * time.Second, WriteTimeout: time.Minute, MaxHeaderBytes: 8 << 10,
		ConnState: new(connections).track,
	}
	go func() { s.logger.Error("the metrics endpoint stopped", "cause", endpoint.Serve(m.listener)) }()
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
