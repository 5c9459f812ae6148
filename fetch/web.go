package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/atomcache/atomcache/atom"
)

const (
	maxRedirects     = 10
	parallelRequests = 64
	firstBackoff     = 100 * time.Millisecond
	// No reader waits longer than this for a retry. A longer Retry-After is the caller's to honour.
	maxBackoff = 2 * time.Second
)

// webOrigin is an HTTP server.
type webOrigin struct {
	base    url.URL // without user and password; the path ends in "/"
	user    *url.Userinfo
	options Options
	slots   chan struct{}
	ready   atomic.Pointer[transports]
	network atomic.Pointer[Network] // where the host turned out to be
}

func newWebOrigin(u *url.URL, o Options) *webOrigin {
	w := &webOrigin{base: *u, user: u.User, options: o, slots: make(chan struct{}, parallelRequests)}
	w.base.User, w.base.Fragment = nil, ""
	w.base.RawPath = strings.TrimRight(u.EscapedPath(), "/") + "/"
	w.base.Path = strings.TrimRight(u.Path, "/") + "/"
	return w
}

func (w *webOrigin) name() string {
	return (&url.URL{Scheme: w.base.Scheme, Host: w.base.Host, Path: w.base.Path}).String()
}

func (w *webOrigin) url(path string) *url.URL {
	u := w.base
	u.Path += path
	// S3 reads a bare "+" in a path as a space.
	u.RawPath += strings.ReplaceAll((&url.URL{Path: "/" + path}).EscapedPath()[1:], "+", "%2B")
	return &u
}

func (w *webOrigin) get(ctx context.Context, q query, consume func(io.Reader) error) (reply, error) {
	select {
	case w.slots <- struct{}{}:
		defer func() { <-w.slots }()
	case <-ctx.Done():
		return reply{}, w.classify(ctx.Err())
	}
	req, err := retryablehttp.NewRequestWithContext(ctx, http.MethodGet, w.url(q.path).String(), nil)
	if err != nil {
		return reply{}, w.classify(err)
	}
	setHeaders(req.Header, q)

	// The body is read in the response handler, because only there does a failure lead to a retry.
	var answer reply
	var fault error
	req.SetResponseHandler(func(resp *http.Response) (err error) {
		defer resp.Body.Close()
		answer, err = w.handle(resp, q, consume)
		return err
	})
	client := retryablehttp.Client{
		HTTPClient: &http.Client{Transport: w, CheckRedirect: checkRedirect},
		RetryMax:   w.options.Retries,
		CheckRetry: func(ctx context.Context, _ *http.Response, err error) (bool, error) {
			if fault = err; err == nil {
				return false, nil
			}
			fault = w.classify(err)
			retry, isPassing := errors.AsType[passing](fault)
			return isPassing && retry.retryAfter <= maxBackoff && ctx.Err() == nil, fault
		},
		Backoff: func(_, _ time.Duration, attempt int, _ *http.Response) time.Duration {
			return max(backoff(attempt), RetryAfter(fault))
		},
		ErrorHandler: retryablehttp.PassthroughErrorHandler,
	}
	if _, err := client.Do(req); err != nil { //nolint:bodyclose // the handler closes it
		return answer, w.classify(err)
	}
	return answer, nil
}

func backoff(attempt int) time.Duration {
	ceiling := min(firstBackoff<<min(attempt, 10), maxBackoff)
	return ceiling/2 + rand.N(ceiling/2)
}

func setHeaders(header http.Header, q query) {
	header.Set("User-Agent", "atoms")
	header.Set("Accept-Encoding", "gzip")
	if namedAsGzip(q.path) {
		header.Set("Accept-Encoding", "identity")
	}
	if q.noCache {
		header.Set("Cache-Control", "no-cache")
		header.Set("Pragma", "no-cache")
	}
	if q.since.ETag != "" {
		header.Set("If-None-Match", q.since.ETag)
	} else if q.since.LastModified != "" {
		header.Set("If-Modified-Since", q.since.LastModified)
	}
}

func checkRedirect(req *http.Request, via []*http.Request) error {
	req.Header.Del("Referer") // it would carry the source's query, which may be a credential
	switch {
	case len(via) > maxRedirects:
		return atom.Errorf(atom.Unreachable, "over the limit of %d redirects; the server may be in a loop", maxRedirects)
	case via[len(via)-1].URL.Scheme == "https" && req.URL.Scheme != "https":
		return atom.Errorf(atom.Unreachable, "refused a redirect from HTTPS to plain HTTP; the server must keep to HTTPS")
	}
	return nil
}

func (w *webOrigin) handle(resp *http.Response, q query, consume func(io.Reader) error) (reply, error) {
	code := resp.StatusCode
	if code == http.StatusOK {
		return w.readBody(resp, q, consume)
	}
	if resp.ContentLength != 0 && code < http.StatusInternalServerError && code != http.StatusTooManyRequests {
		discardBriefly(resp.Body)
	}
	status := strings.TrimSpace(fmt.Sprintf("HTTP %d %s", code, http.StatusText(code)))
	switch {
	case code == http.StatusNotModified && q.since != (Validator{}):
		return reply{unchanged: true, validator: q.since}, nil
	case code == http.StatusNotFound || code == http.StatusGone:
		return reply{}, atom.Errorf(atom.NotFound, "%s", status)
	case code == http.StatusUnauthorized || code == http.StatusForbidden:
		return reply{}, atom.Errorf(atom.Inconclusive, "%s: %w", status, errForbidden)
	case code >= http.StatusInternalServerError || code == http.StatusTooManyRequests || code == http.StatusRequestTimeout:
		wait := parseRetryAfter(resp.Header.Get("Retry-After"))
		if wait > 0 {
			status += fmt.Sprintf(", retry after %s", wait)
		}
		return reply{}, atom.Errorf(atom.Unreachable, "%w", passing{errors.New(status), wait})
	}
	return reply{}, atom.Errorf(atom.Unreachable, "unexpected %s", status)
}

// discardBriefly reads an error page, if that is quick, so that its connection can serve again.
func discardBriefly(body io.ReadCloser) {
	defer time.AfterFunc(100*time.Millisecond, func() { _ = body.Close() }).Stop()
	_, _ = io.CopyN(io.Discard, body, 64<<10)
}

func parseRetryAfter(text string) time.Duration {
	if seconds, err := strconv.ParseUint(text, 10, 31); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second
	}
	if when, err := http.ParseTime(text); err == nil {
		return max(time.Until(when).Round(time.Second), 0)
	}
	return 0
}
