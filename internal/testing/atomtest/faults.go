package atomtest

import (
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// HomePage is what a single-page host answers.
const HomePage = "<!DOCTYPE html>\n<html><body>Welcome</body></html>\n"

// Answer gives every request the same answer. header is names and values in turn.
func Answer(status int, body string, header ...string) Fault {
	return func(w http.ResponseWriter, _ *http.Request) bool {
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
		return true
	}
}

// Down is an outage.
var Down = Answer(http.StatusServiceUnavailable, "")

// Only limits a fault to paths that hold part.
func Only(part string, fault Fault) Fault {
	return func(w http.ResponseWriter, r *http.Request) bool {
		return strings.Contains(r.URL.Path, part) && fault(w, r)
	}
}

// Times limits a fault to its first n requests.
func Times(n int64, fault Fault) Fault {
	var seen atomic.Int64
	return func(w http.ResponseWriter, r *http.Request) bool { return seen.Add(1) <= n && fault(w, r) }
}

// Hang never answers.
func Hang(_ http.ResponseWriter, r *http.Request) bool {
	<-r.Context().Done()
	return true
}

// Gate holds requests back until open is called.
func Gate() (fault Fault, open func()) {
	opened := make(chan struct{})
	return func(_ http.ResponseWriter, r *http.Request) bool {
		select {
		case <-opened:
		case <-r.Context().Done():
		}
		return false
	}, sync.OnceFunc(func() { close(opened) })
}

// Reset aborts the connection.
func Reset(w http.ResponseWriter, _ *http.Request) bool {
	if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
		if tcp, ok := conn.(*net.TCPConn); ok {
			_ = tcp.SetLinger(0)
		}
		_ = conn.Close()
	}
	return true
}

// HalfBody sends less than it announces.
func HalfBody(w http.ResponseWriter, _ *http.Request) bool {
	w.Header().Set("Content-Length", "4000")
	_, _ = io.WriteString(w, strings.Repeat("#", 2000))
	return true
}

// Trickle sends a byte now and then, for longer than any test waits.
func Trickle(w http.ResponseWriter, r *http.Request) bool {
	for i := 0; i < 10_000 && r.Context().Err() == nil; i++ {
		_, _ = io.WriteString(w, "#")
		_ = http.NewResponseController(w).Flush()
		time.Sleep(20 * time.Millisecond)
	}
	return true
}

// Endless sends as fast as it can, up to a gigabyte.
func Endless(w http.ResponseWriter, _ *http.Request) bool {
	block := strings.Repeat("#", 32<<10)
	for range 32 << 10 {
		if _, err := io.WriteString(w, block); err != nil {
			break
		}
	}
	return true
}

// RedirectTo sends requests to the same path at base, which is "" for a loop.
func RedirectTo(base string) Fault {
	return func(w http.ResponseWriter, r *http.Request) bool {
		http.Redirect(w, r, base+r.URL.EscapedPath(), http.StatusFound)
		return true
	}
}

// SinglePage answers the home page for each file that o does not have.
func SinglePage(o *Origin) Fault {
	return func(w http.ResponseWriter, r *http.Request) bool {
		return !o.Has(r.URL.Path) && Answer(http.StatusOK, HomePage, "Content-Type", "text/html")(w, r)
	}
}

// HandledBy hands every request to a handler, such as a file server.
func HandledBy(handler http.Handler) Fault {
	return func(w http.ResponseWriter, r *http.Request) bool {
		handler.ServeHTTP(w, r)
		return true
	}
}
