package fetch

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/atomcache/atomcache/atom"
)

const maxRedirects = 10

// webOrigin is an HTTP server.
type webOrigin struct {
	base     url.URL // without user and password; the path ends in "/"
	user     *url.Userinfo
	options  Options
	pool     atomic.Pointer[transports]
	network  atomic.Pointer[Network] // where the host turned out to be
	liveness liveness
	throttle throttle
	// These count the answers that were no refusal for overload, and those that were.
	served, refused atomic.Int64
}

func newWebOrigin(u *url.URL, o Options) *webOrigin {
	w := &webOrigin{base: *u, user: u.User, options: o}
	w.base.User, w.base.Fragment = nil, ""
	w.base.RawPath = strings.TrimRight(u.EscapedPath(), "/") + "/"
	w.base.Path = strings.TrimRight(u.Path, "/") + "/"
	return w
}

// displayName is a URL without the parts that may hold a credential.
func displayName(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
}

func (w *webOrigin) url(path string) *url.URL {
	u := w.base
	u.Path += path
	// S3 reads a bare "+" in a path as a space.
	u.RawPath += strings.ReplaceAll((&url.URL{Path: "/" + path}).EscapedPath()[1:], "+", "%2B")
	return &u
}

func (w *webOrigin) get(ctx context.Context, q query, consume func(io.Reader) error) (reply, error) {
	return w.getURL(ctx, w.url(q.path), q, consume)
}

func (w *webOrigin) getURL(ctx context.Context, u *url.URL, q query, consume func(io.Reader) error) (reply, error) {
	req, err := retryablehttp.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return reply{}, w.classify(err)
	}
	setHeaders(req.Header, q)
	// The body is read in the response handler, because only there does a failure lead to a retry.
	var answer reply
	_, err = w.send(req, func(resp *http.Response) (err error) { //nolint:bodyclose // The handler closes it.
		defer func() { _ = resp.Body.Close() }()
		switch {
		case resp.StatusCode == http.StatusOK:
			resp.Body = w.resumable(req, resp)
			answer, err = w.readBody(resp, q, consume)
			// If there is a retry, it asks for the plain file, since a body compressed on the fly cannot be resumed.
			req.Header.Set("Accept-Encoding", "identity")
		case resp.StatusCode == http.StatusNotModified && q.since != (Validator{}):
			modified := cmp.Or(resp.Header.Get("Last-Modified"), q.since.LastModified)
			answer = reply{unchanged: true, validator: q.since, modified: parseTime(modified)}
		default:
			answer, err = reply{}, statusError(resp)
		}
		return err
	})
	return answer, err
}

func setHeaders(header http.Header, q query) {
	header.Set("User-Agent", "atoms")
	header.Set("Accept-Encoding", "gzip")
	if q.wantsPacked() {
		header.Set("Accept-Encoding", "identity")
	}
	if q.noCache {
		header.Set("Cache-Control", "no-cache")
		header.Set("Pragma", "no-cache")
	} else if q.revalidate {
		header.Set("Cache-Control", "max-age=0")
	}
	if q.since.ETag != "" {
		header.Set("If-None-Match", q.since.ETag)
	} else if q.since.LastModified != "" {
		header.Set("If-Modified-Since", q.since.LastModified)
	}
}

func checkRedirect(req *http.Request, via []*http.Request) error {
	req.Header.Del("Referer") // It would carry the source's query, which may be a credential.
	switch {
	case len(via) > maxRedirects:
		return atom.Errorf(atom.Unreachable, "over the limit of %d redirects; the server may be in a loop", maxRedirects)
	case via[len(via)-1].URL.Scheme == "https" && req.URL.Scheme != "https":
		return atom.Errorf(atom.Unreachable, "refused a redirect from HTTPS to plain HTTP; the server must keep to HTTPS")
	}
	return nil
}

// parseTime returns zero for a header that is absent or malformed.
func parseTime(header string) time.Time {
	when, _ := http.ParseTime(header)
	return when
}
