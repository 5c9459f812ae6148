//go:build linux

package integration

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func scrape(t *testing.T, address, path string) string {
	t.Helper()
	resp, err := http.Get("http://" + address + path)
	Check(t, err)
	defer resp.Body.Close()
	Equal(t, "status of "+path, resp.StatusCode, http.StatusOK)
	return string(Must(io.ReadAll(resp.Body)))
}

func TestMetrics(t *testing.T) {
	w := newWorld(t)
	Equal(t, "by default", w.mount().Metrics, "")
	w.unmount()
	address := w.mount("--metrics", "127.0.0.1:0").Metrics
	w.publish(id, atom.Published, "x")
	w.expect(0, "cache", "fetch", id)
	w.expect(0, "cache", "fetch", id)
	w.expect(1, "cache", "fetch", numbered(1))
	metrics := scrape(t, address, "/metrics")
	for _, line := range []string{
		"atoms_hits_total 1", "atoms_misses_total 2", "atoms_shared_fetches_total 0", "atoms_repairs_total 0", "atoms_evictions_total 0",
		`atoms_refusals_total{cause="not_found"} 1`, "atoms_cache_entries 1", `atoms_lookup_duration_seconds_count{result="miss"} 2`,
		`atoms_source_up{catalog="` + catalog + `",source="` + w.origin.URL + `/"} 1`,
	} {
		Equal(t, line, containsLine(metrics, line+"\n"), true)
	}
	Equal(t, "labels for atoms", strings.Contains(metrics, "slug"), false)
	Equal(t, "health", scrape(t, address, "/healthz"), "ok\n")
}
