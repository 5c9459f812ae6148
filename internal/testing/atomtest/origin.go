package atomtest

import (
	"crypto/sha256"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
)

// Origin is a loopback server with atoms in the cache layout. It answers conditional requests by ETag.
type Origin struct {
	*httptest.Server

	mu       sync.Mutex
	files    Files
	fault    Fault
	requests []Received
	bodies   int
}

// Received is a request that an Origin got.
type Received struct {
	Path   string
	Header http.Header
}

// Fault may answer a request in the Origin's place, and reports whether it did.
type Fault func(w http.ResponseWriter, r *http.Request) bool

// NewOrigin starts an Origin for the length of the test.
func NewOrigin(t testing.TB) *Origin { return newOrigin(t, (*httptest.Server).Start) }

// NewTLSOrigin starts one that speaks HTTP/2, with a certificate that nobody trusts.
func NewTLSOrigin(t testing.TB) *Origin {
	return newOrigin(t, func(s *httptest.Server) {
		s.EnableHTTP2 = true
		s.StartTLS()
	})
}

func newOrigin(t testing.TB, start func(*httptest.Server)) *Origin {
	o := &Origin{files: Files{}}
	o.Server = httptest.NewUnstartedServer(o)
	o.Config.ErrorLog = log.New(io.Discard, "", 0)
	start(o.Server)
	t.Cleanup(o.Stop)
	return o
}

// Stop also ends the requests that hang.
func (o *Origin) Stop() {
	_ = o.Listener.Close()
	o.CloseClientConnections()
	o.Close()
}

// CAFile writes the certificate of a TLS origin to a file.
func (o *Origin) CAFile(t testing.TB) string {
	path := filepath.Join(t.TempDir(), "ca.pem")
	Check(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: o.Certificate().Raw}), 0o644))
	return path
}

// Publish replaces all that is in a folder, and returns files. With none it removes the folder.
func (o *Origin) Publish(folder string, files Files) Files {
	o.mu.Lock()
	defer o.mu.Unlock()
	maps.DeleteFunc(o.files, func(path, _ string) bool { return strings.HasPrefix(path, "/"+folder+"/") })
	for name, content := range files {
		o.files["/"+folder+"/"+name] = content
	}
	return files
}

// Put sets one file, such as mirror.toml.
func (o *Origin) Put(name, content string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.files["/"+name] = content
}

// Break sets the fault, or with nil ends it.
func (o *Origin) Break(fault Fault) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.fault = fault
}

// Requests returns those so far whose path holds part.
func (o *Origin) Requests(part string) []Received {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(o.requests), func(r Received) bool { return !strings.Contains(r.Path, part) })
}

// Count is the number of Requests.
func (o *Origin) Count(part string) int { return len(o.Requests(part)) }

// Bodies is the number of files sent so far.
func (o *Origin) Bodies() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.bodies
}

// maxKept keeps a soak's requests from filling the test's memory.
const maxKept = 100_000

func (o *Origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	if len(o.requests) < maxKept {
		o.requests = append(o.requests, Received{r.URL.Path, r.Header})
	}
	fault := o.fault
	o.mu.Unlock()
	if fault != nil && fault(w, r) {
		return
	}
	o.mu.Lock()
	content, found := o.files[r.URL.Path]
	o.mu.Unlock()
	etag := fmt.Sprintf(`"%.8x"`, sha256.Sum256([]byte(content)))
	switch {
	case !found:
		http.NotFound(w, r)
	case r.Header.Get("If-None-Match") == etag:
		w.WriteHeader(http.StatusNotModified)
	default:
		o.mu.Lock()
		o.bodies++
		o.mu.Unlock()
		w.Header().Set("ETag", etag)
		w.Header().Set("Content-Length", fmt.Sprint(len(content)))
		_, _ = io.WriteString(w, content)
	}
}

// Has reports whether there is a file at a request's path.
func (o *Origin) Has(path string) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	_, found := o.files[path]
	return found
}
