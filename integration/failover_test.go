//go:build linux

package integration

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

// refusingURL is a loopback port that is ours for the length of the test, and on which nothing listens.
func refusingURL(t *testing.T) string {
	socket := Must(syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0))
	t.Cleanup(func() { _ = syscall.Close(socket) })
	Check(t, syscall.Bind(socket, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	address, _ := Must(syscall.Getsockname(socket)).(*syscall.SockaddrInet4)
	return fmt.Sprintf("http://127.0.0.1:%d", address.Port)
}

func TestEachFaultAloneAndBeforeAGoodSource(t *testing.T) {
	const outage, invalid = syscall.EHOSTUNREACH, syscall.EIO
	for name, c := range map[string]struct {
		fault Fault
		errno syscall.Errno
		cause string
	}{
		"refused":               {nil, outage, "connection refused"},
		"untrusted certificate": {nil, outage, "ca_file"},
		"reset":                 {Reset, outage, "connection"},
		"hang":                  {Hang, outage, "timed out"},
		"half a body":           {Only("a.txt", HalfBody), outage, "before the answer was complete"},
		"trickle":               {Only("a.txt", Trickle), outage, "without progress"},
		"500":                   {Answer(500, ""), outage, "HTTP 500"},
		"429":                   {Answer(429, "", "Retry-After", "3600"), outage, "retry after 1h"},
		"403":                   {Answer(403, ""), outage, "HTTP 403"},
		"web page":              {Answer(200, HomePage), outage, "web page"},
		"empty 200":             {Answer(200, ""), invalid, "id: is missing"},
		"redirect loop":         {RedirectTo(""), outage, "10 redirects"},
		"altered bytes":         {Only("a.txt", Answer(200, "altered")), invalid, "hash mismatch"},
		"endless asset":         {Only("a.txt", Endless), invalid, "max_atom_size"},
		"endless manifest":      {Endless, invalid, "1 MiB"},
	} {
		t.Run(name, func(t *testing.T) {
			w, good := newWorld(t), NewOrigin(t)
			files := good.Publish(id, w.publish(id, atom.Published, "text"))
			w.origin.Break(c.fault)
			url := w.origin.URL
			if name == "refused" {
				url = refusingURL(t)
			} else if c.fault == nil {
				url = NewTLSOrigin(t).URL
			}
			timeout := 60
			if name == "hang" || name == "trickle" {
				timeout = 3
			}
			settings := []string{fmt.Sprint("network.timeout_seconds = ", timeout), "cache.max_atom_size = '4MiB'", sourceAt(url)}
			w.configure(settings...)
			Contains(t, w.expect(map[syscall.Errno]int{outage: 3, invalid: 1}[c.errno], "cache", "fetch", id).stderr, c.cause)
			w.mount()
			w.wantErrno(id, c.errno)
			w.wantNothingStored()
			w.unmount()

			w.configure(append(settings, mirrorAt(good.URL, 1))...)
			w.expect(0, "cache", "fetch", id)
			w.want(id, files)
			w.expect(0, "cache", "purge", id)
			w.mount()
			w.want(id, files)
		})
	}
}

func TestDownThenAlteredThenGood(t *testing.T) {
	w, altered, good := newWorld(t), NewOrigin(t), NewOrigin(t)
	down := refusingURL(t)
	w.configure(sourceAt(down), mirrorAt(good.URL, 2), mirrorAt(altered.URL, 1))
	altered.Publish(id, Simple(id, atom.Published, "text").With("a.txt", "evil"))
	w.mount()
	w.wantErrno(id, syscall.EIO)
	w.wantNothingStored()
	// The order is open: a slow lookup that fails may ask twice, and the second time the source that is down comes last.
	said := map[string]atom.Kind{}
	for _, answer := range w.report(1, "cache", "inspect", id).Atoms[0].Refusal.Cause.Answers {
		said[strings.TrimSuffix(answer.Source, "/")] = answer.Kind
	}
	Equal(t, "answers", said, map[string]atom.Kind{down: atom.Unreachable, altered.URL: atom.HashMismatch, good.URL: atom.NotFound})
	w.want(id, good.Publish(id, Simple(id, atom.Published, "text")))
	var states []string
	for _, source := range w.report(0, "status").Sources {
		if source.Catalog == catalog {
			states = append(states, source.State)
		}
	}
	Equal(t, "health", states, []string{"resting", "altering", "ok"})
}

func TestAHangingSourceCostsOneTimeout(t *testing.T) {
	w, backup := newWorld(t), NewOrigin(t)
	w.configure(sourceAt(w.origin.URL), mirrorAt(backup.URL, 1))
	w.origin.Break(Hang)
	w.mount()
	for n := range 20 {
		w.want(numbered(n), backup.Publish(numbered(n), Simple(numbered(n), atom.Published, "x")))
	}
	Equal(t, "requests to it", w.origin.Count(""), 1)
}

func TestAwkwardNames(t *testing.T) {
	w := newWorld(t)
	const id = catalog + "/kind/v1.1@1.0.0+build.1"
	files := w.origin.Publish(id, Atom(id, atom.Published, Files{"a b": "1", "100%41": "2", "#x": "3", "why?": "4", "s@1+2.md": "5", "日本/語": "6"}))
	w.origin.Break(func(w http.ResponseWriter, r *http.Request) bool {
		if strings.Contains(r.RequestURI, "@") {
			w.Header().Set("Location", strings.ReplaceAll(r.RequestURI, "@", "%40"))
			w.WriteHeader(http.StatusPermanentRedirect)
		}
		return strings.Contains(r.RequestURI, "@")
	})
	w.mount()
	w.want(id, files)
	w.expect(0, "cache", "fetch", "--refresh", id)
}

func TestASinglePageHost(t *testing.T) {
	w := newWorld(t)
	w.configure(strings.Replace(sourceAt(w.origin.URL), "'cache'", "'auto'", 1))
	w.origin.Break(SinglePage(w.origin))
	w.mount()
	w.want(id, w.origin.Publish(id, Unhashed(id, atom.Draft, Files{"index.html": "<!DOCTYPE html><html>real</html>"})))
	w.wantErrno(numbered(1), syscall.EHOSTUNREACH)
}

func TestASourcesMirrorsAreKeptForItsOutage(t *testing.T) {
	w, backup := newWorld(t, noRetries), NewOrigin(t)
	w.origin.Put("mirror.toml", mirrorAt(backup.URL, 1))
	w.publish(id, atom.Published, "x")
	w.mount()
	w.expect(0, "cache", "fetch", id)
	Eventually(t, "the mirror is learnt", func() bool { return strings.Contains(w.run("status").stdout, backup.URL) })
	w.unmount()
	w.origin.Break(Down)
	w.mount()
	w.want(numbered(1), backup.Publish(numbered(1), Simple(numbered(1), atom.Published, "x")))
}

func TestCredentialsWorkAndShowNowhere(t *testing.T) {
	w, private, named := newWorld(t), NewTLSOrigin(t), NewOrigin(t)
	private.Break(func(w http.ResponseWriter, r *http.Request) bool {
		return r.Header.Get("Authorization") != "Bearer s3cret-token" && Answer(401, "")(w, r)
	})
	w.origin.Break(func(w http.ResponseWriter, r *http.Request) bool {
		_, password, _ := r.BasicAuth()
		return password != "s3cret-password" && Answer(401, "")(w, r)
	})
	w.origin.Put("mirror.toml", mirrorAt(named.URL, 1)+"\ntoken_env = 'TOKEN'")
	w.configure(noRetries, sourceAt(private.URL, "token_env = 'TOKEN'", fmt.Sprintf("ca_file = %q", private.CAFile(t))),
		sourceAt(strings.Replace(w.origin.URL, "//", "//user:s3cret-password@", 1)))
	Contains(t, w.expect(4, "mount").stderr, "the variable TOKEN")
	w.env = append(w.env, "TOKEN=s3cret-token")
	metrics := w.mount("--verbose", "--metrics", "127.0.0.1:0").Metrics
	w.want(id, private.Publish(id, Simple(id, atom.Published, "x")))
	w.want(numbered(1), w.publish(numbered(1), atom.Published, "x"))
	Eventually(t, "the mirror is learnt", func() bool { return strings.Contains(w.run("status").stdout, named.URL) })
	w.origin.Break(Reset)
	seen := w.expect(3, "cache", "fetch", numbered(2)).output() + w.run("status", "--json").output() +
		w.run("cache", "inspect", numbered(1)).output() + scrape(t, metrics, "/metrics")
	source := make([]byte, 200)
	seen += string(source[:Must(syscall.Getxattr(w.path(numbered(1)), "user.atoms.source", source))])
	w.unmount()
	seen += w.log() + fmt.Sprint(Must(Read(os.DirFS(w.root))), named.Requests(""))
	Equal(t, "the named mirror was asked", named.Count("") > 0, true)
	Equal(t, "secrets shown", strings.Count(seen, "s3cret"), 0)
}

func TestAProxysRefusalIsCalledItsOwn(t *testing.T) {
	w := newWorld(t)
	w.configure(sourceAt("https://origin.invalid"))
	w.env = append(w.env, "HTTPS_PROXY="+w.origin.URL)
	requests := map[int]int{}
	for _, status := range []int{403, 407, 502} {
		w.origin.Break(Answer(status, ""))
		before := w.origin.Count("")
		Contains(t, w.expect(3, "cache", "fetch", id).stderr, fmt.Sprint("the proxy answered HTTP ", status, " ", http.StatusText(status)))
		requests[status] = w.origin.Count("") - before
	}
	Equal(t, "requests, of which only an outage's are repeated", requests, map[int]int{403: 1, 407: 1, 502: 3})
}

// The name is resolved by nobody: the proxy is the test's own origin.
func TestABackgroundMountUsesTheProxy(t *testing.T) {
	w := newWorld(t)
	w.configure(sourceAt("http://origin.invalid"))
	w.env = append(w.env, "HTTP_PROXY="+w.origin.URL)
	w.mount()
	w.want(id, w.publish(id, atom.Published, "x"))
}

func TestAFailedRepairExitsOne(t *testing.T) {
	w := newWorld(t, noRetries)
	w.publish(id, atom.Published, "x")
	w.expect(0, "cache", "fetch", id)
	Files{"a.txt": "damaged"}.Write(t, w.path(id))
	w.origin.Break(Down)
	Contains(t, w.expect(1, "cache", "fetch", id).stderr, "corrupt", "503")
	w.wantErrno(id, syscall.ENOENT)
}

func TestACommandOfManyAtomsStopsAskingASourceThatHangs(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 0.5")
	lock := verify.LockFile{}
	for i := range 5 * cache.FetchesPerUser {
		lock[ID(numbered(i))] = &verify.Pinned{Files: Simple(numbered(i), atom.Draft, "x").Described()}
	}
	Files{"atoms.lock": string(lock.Encode())}.Write(t, w.home)
	w.origin.Break(Hang)
	for _, command := range [][]string{{"cache", "fetch", "--lock", "atoms.lock"}, {"vendor", "folder"}} {
		before, asked := w.origin.Count(atom.ManifestName), map[string]bool{}
		Contains(t, w.expect(3, command...).stderr, "timed out")
		for _, request := range w.origin.Requests(atom.ManifestName)[before:] {
			asked[request.Path] = true
		}
		Equal(t, "only the first atoms are asked for", len(asked) <= 2*cache.FetchesPerUser, true)
	}
}
