package fetch

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// cutWriter ends the connection after so many bytes.
type cutWriter struct {
	http.ResponseWriter
	left int
}

func (w *cutWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p[:min(len(p), w.left)])
	if w.left -= n; n < len(p) {
		_ = http.NewResponseController(w.ResponseWriter).Flush()
		panic(http.ErrAbortHandler)
	}
	return n, err
}

func cutAfter(size int, etag, content string) Fault {
	return func(w http.ResponseWriter, r *http.Request) bool {
		w.Header().Set("ETag", etag)
		http.ServeContent(&cutWriter{w, size}, r, "", time.Time{}, strings.NewReader(content))
		return true
	}
}

func TestABrokenBodyIsResumedWithoutUsingUpRetries(t *testing.T) {
	origin, text := NewOrigin(t), Filler("x", 100_000)
	files := origin.Publish(id, Simple(id, atom.Published, text))
	origin.Break(Only("a.txt", cutAfter(10_000, `"1"`, text)))
	var heard atomic.Int64
	got, _, err := get(t, sourceAt(origin.URL), Request{Progress: func(n int64) { heard.Add(n) }})
	Check(t, err)
	Equal(t, "files", got, files)
	Equal(t, "requests", origin.Count("a.txt"), 10)
	Equal(t, "progress", heard.Load(), 100_000)

	origin.Break(Only("a.txt", cutAfter(10, `"1"`, text)))
	wantRefusal(t, newSource(Options{URL: origin.URL, Layout: Cache, Retries: 2}), atom.Unreachable, "before the answer")
	Equal(t, "requests without progress", origin.Count("a.txt"), 10+3)
}

func TestAResumptionThatFailsTellsWhy(t *testing.T) {
	for want, refusal := range map[string]Fault{
		"and resuming failed: HTTP 503": Answer(503, ""), "retry after 1h0m0s": Answer(429, "", "Retry-After", "3600"),
	} {
		origin, text := NewOrigin(t), Filler("x", 50_000)
		origin.Publish(id, Simple(id, atom.Published, text))
		first := Times(1, cutAfter(10_000, `"1"`, text))
		origin.Break(Only("a.txt", func(w http.ResponseWriter, r *http.Request) bool { return first(w, r) || refusal(w, r) }))
		wantRefusal(t, sourceAt(origin.URL), atom.Unreachable, want)
		Equal(t, "requests", origin.Count("a.txt"), 2)
	}
}

func TestAFileThatChangedIsNotResumed(t *testing.T) {
	origin, before, after := NewOrigin(t), Filler("before", 50_000), Filler("after", 50_000)
	files := origin.Publish(id, Unhashed(id, atom.Draft, Files{"a.txt": after}))
	first := Times(1, cutAfter(10_000, `"1"`, before))
	origin.Break(Only("a.txt", func(w http.ResponseWriter, r *http.Request) bool {
		r.Header.Del("If-Range")
		return first(w, r) || cutAfter(50_000, `"2"`, after)(w, r)
	}))
	wantFiles(t, newSource(Options{URL: origin.URL, Layout: Cache, Retries: 1}), files)
}

func TestATimeoutOnAReusedConnectionDropsThePool(t *testing.T) {
	origin := NewOrigin(t)
	files := origin.Publish(id, Atom(id, atom.Published, Files{"1": "1", "2": "2", "3": "3"}))
	var generation atomic.Int64
	s := newSource(Options{URL: "http://" + relay(t, origin.Listener.Addr().String(), &generation), Timeout: 2 * time.Second})
	wantFiles(t, s, files)
	generation.Add(1)
	wantFiles(t, s, files)
}

func TestOneSlowAtomIsNoOutage(t *testing.T) {
	origin := NewOrigin(t)
	s := newSource(Options{URL: origin.URL, Layout: Cache, Timeout: 2 * time.Second})
	wantRefusal(t, s, atom.NotFound)
	for _, c := range []struct {
		hangs string
		down  bool
	}{{"slug@", false}, {"/", true}} {
		origin.Break(Only(c.hangs, Hang))
		_, _, err := get(t, s, Request{})
		Refused(t, err, atom.Unreachable, "timed out")
		Equal(t, "down when it hangs for "+c.hangs, SourceDown(err), c.down)
	}
}

func TestCookiesLastForOneChainOfRedirects(t *testing.T) {
	origin := NewOrigin(t)
	files := origin.Publish(id, Simple(id, atom.Published, "text"))
	origin.Break(func(w http.ResponseWriter, r *http.Request) bool {
		http.SetCookie(w, &http.Cookie{Name: "seen", Value: "1", Path: "/"})
		return len(r.Cookies()) == 0 && RedirectTo("")(w, r)
	})
	wantFiles(t, sourceAt(origin.URL), files)
	Equal(t, "the next chain starts without", origin.Count("a.txt"), 2)
}

func TestSlowAtomsKeepNoOtherWaiting(t *testing.T) {
	origin, many := NewOrigin(t), Files{}
	for i := range 8 {
		many[fmt.Sprint(i, ".slow")] = "x"
	}
	origin.Break(Only(".slow", Hang))
	s := newSource(Options{URL: origin.URL, Layout: Cache, Timeout: 2 * Patience})
	ctx, cancel := context.WithCancel(t.Context())
	var slow sync.WaitGroup
	defer slow.Wait()
	defer cancel()
	const atoms, window = 40, 128
	for i := range atoms {
		name := fmt.Sprintf("cat/kind/slow%d@1.0.0", i)
		origin.Publish(name, Atom(name, atom.Published, many))
		slow.Go(func() { _, _ = s.Fetch(ctx, Request{ID: ID(name)}) })
	}
	Eventually(t, "the window is full", func() bool { return origin.Count(".slow") >= window })
	files := origin.Publish(id, Simple(id, atom.Published, "text"))
	got, _, err := get(t, s, Request{})
	Check(t, err)
	Equal(t, "files", got, files)
	Equal(t, "past the window, one request for each atom at most", origin.Count(".slow") <= window+atoms, true)

	// Otherwise a source that hangs would cost a pin one timeout for a file, and then another for the manifest.
	origin.Break(Hang)
	for i := range atoms {
		req := exactly(many)
		req.ID = ID(fmt.Sprintf("cat/kind/pin%d@1.0.0", i))
		slow.Go(func() { _, _ = s.Fetch(ctx, req) })
	}
	Eventually(t, "each pin has asked for its manifest and one file", func() bool { return origin.Count("/pin") == 2*atoms })
	for i := range atoms {
		Equal(t, "requests for a pin's manifest", origin.Count(fmt.Sprintf("/pin%d@1.0.0/%s", i, atom.ManifestName)), 1)
	}
}

func exactly(files Files) Request {
	req := Request{Exact: true}
	for name := range files {
		req.Names = append(req.Names, name)
	}
	return req
}

func TestAnExactAtomTakesOneRoundTrip(t *testing.T) {
	for layout, requests := range map[Layout]int{Cache: 3, Auto: 12} {
		origin := NewOrigin(t)
		files := origin.Publish(id, Atom(id, atom.Published, Files{"a.txt": "a", "b.txt": "b"}))
		// Nothing is answered until everything has been asked for.
		gate, open := Gate()
		origin.Break(func(w http.ResponseWriter, r *http.Request) bool {
			if origin.Count("") == requests {
				open()
			}
			return gate(w, r)
		})
		s := newSource(Options{URL: origin.URL, Layout: layout})
		waitForLayout(s, Patience)
		got, _, err := get(t, s, exactly(files))
		Check(t, err)
		Equal(t, "files", got, files)
		Equal(t, "requests", origin.Count(""), requests)
	}
}

func TestAFileDoesNotKeepItsManifestWaitingAtAHostThatTakesOneRequest(t *testing.T) {
	origin := NewOrigin(t)
	files := origin.Publish(id, Simple(id, atom.Published, strings.Repeat("x", 4<<10)))
	afterFile, fileHasEnded := Gate()
	firstTry := Times(1, func(w http.ResponseWriter, r *http.Request) bool {
		defer fileHasEnded()
		_, _ = io.WriteString(w, files["a.txt"][:2<<10])
		_ = http.NewResponseController(w).Flush()
		return Hang(w, r)
	})
	origin.Break(func(w http.ResponseWriter, r *http.Request) bool {
		return Only(id+"/a.txt", firstTry)(w, r) || Only(atom.ManifestName, afterFile)(w, r)
	})
	s := newSource(Options{URL: origin.URL, Timeout: Patience})
	waitForLayout(s, time.Millisecond)
	got, _, err := get(t, s, exactly(files))
	Check(t, err)
	Equal(t, "files", got, files)
}

func TestAnExactAtomTakesFilesOnlyFromTheLayoutWithItsManifest(t *testing.T) {
	origin := NewOrigin(t)
	files := origin.Publish(id, Unhashed(id, atom.Draft, Files{"a.txt": "right"}))
	origin.Put("kind/slug/1.0.0+build.1/a.txt", "wrong")
	got, _, err := get(t, newSource(Options{URL: origin.URL}), exactly(files))
	Check(t, err)
	Equal(t, "files", got, files)
	origin.Publish(id, Unhashed(id, atom.Retired, nil))
	_, _, err = get(t, newSource(Options{URL: origin.URL}), exactly(files))
	Refused(t, err, atom.Withdrawn)
}

func TestConcurrentFirstRequestsShareTheSearchForALayout(t *testing.T) {
	origin := NewOrigin(t)
	origin.Publish(id, Simple(id, atom.Published, "text"))
	s := newSource(Options{URL: origin.URL})
	waitForLayout(s, Patience)
	var all sync.WaitGroup
	for range 20 {
		all.Go(func() {
			if _, _, err := get(t, s, Request{}); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	Equal(t, "requests in the repo layout", origin.Count("compositions"), 1)
}

func waitForLayout(s *Source, wait time.Duration) {
	server, _ := s.kind.(*serverSource)
	server.layoutWait = wait
}
