package daemon

import (
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/mounttable"
)

const maxScrapers = 16

// metrics is the HTTP endpoint of --metrics. A nil one does nothing.
type metrics struct {
	listener net.Listener
	latency  *prometheus.HistogramVec
}

func listenForMetrics(address string) (*metrics, error) {
	if address == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, atom.Errorf(atom.Config, "--metrics: %w; give a free address, such as 127.0.0.1:9464", err)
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
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	// Sources are no part of health: a restart would not bring them back.
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if mounttable.Find(s.spec.Root).Name != s.spec.Name {
			http.Error(w, "not mounted", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	endpoint := &http.Server{Handler: routes, ReadTimeout: 5 * time.Second, WriteTimeout: time.Minute}
	go func() {
		s.logger.Error("the metrics endpoint stopped", "cause", endpoint.Serve(netutil.LimitListener(m.listener, maxScrapers)))
	}()
}
