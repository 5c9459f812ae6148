package fetch

import (
	"context"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/cookiejar"
	"sync"
	"time"

	"github.com/hashicorp/go-retryablehttp"
)

const (
	firstBackoff = 100 * time.Millisecond
	// No reader waits longer than this for a retry. A longer Retry-After is the caller's to honour.
	maxBackoff = 2 * time.Second
	// maxOverloadRetries are on top of Options.Retries, for a request that our own other requests leave no room for.
	maxOverloadRetries = 8
)

// send makes a request, and makes it again while it or handle fails in a transient way.
func (w *webOrigin) send(req *retryablehttp.Request, handle func(*http.Response) error) (*http.Response, error) {
	req.SetResponseHandler(handle)
	// Some gateways set a cookie and redirect to the same URL. The cookies end with this request.
	cookies, _ := cookiejar.New(nil) // It never fails.
	tries := &tries{origin: w, refusedBefore: w.refused.Load()}
	client := retryablehttp.Client{
		HTTPClient:   &http.Client{Transport: tries, CheckRedirect: checkRedirect, Jar: cookies},
		RetryMax:     w.options.Retries + maxOverloadRetries,
		CheckRetry:   tries.worthAnother,
		Backoff:      tries.pause,
		ErrorHandler: retryablehttp.PassthroughErrorHandler,
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, w.classify(err)
	}
	return resp, nil
}

// tries is how one request has fared so far.
type tries struct {
	origin   *webOrigin
	fault    error // of the last try
	failures int   // They count toward Options.Retries.

	refusals      int64 // They are this request's own.
	besideOthers  bool  // The last try was refused while other requests were in flight.
	refusedBefore int64 // It is the origin's count as of the first try.
	servedBefore  int64 // It is the origin's count as of the last failure.
}

// RoundTrip waits for the throttle, which no timeout counts against the server.
func (t *tries) RoundTrip(req *http.Request) (*http.Response, error) {
	w := t.origin
	t.besideOthers = false
	if err := w.throttle.enter(req.Context()); err != nil {
		return nil, err
	}
	resp, err := w.roundTrip(req)
	switch {
	case err != nil:
		w.throttle.leave()
	case resp.StatusCode == http.StatusTooManyRequests || resp.StatusCode == http.StatusServiceUnavailable:
		w.refused.Add(1)
		t.refusals++
		t.besideOthers = w.throttle.leaveRefused()
	default:
		w.served.Add(1)
		resp.Body = throttledBody{resp.Body, sync.OnceFunc(w.throttle.leave)}
	}
	return resp, err
}

// throttledBody keeps its request in flight until it is closed, as the server counts it.
type throttledBody struct {
	io.ReadCloser
	leave func()
}

func (b throttledBody) Close() error {
	defer b.leave()
	return b.ReadCloser.Close()
}

func (t *tries) worthAnother(ctx context.Context, _ *http.Response, err error) (bool, error) {
	if err == nil {
		return false, nil
	}
	if t.failures == 0 || !t.serverIsFull() {
		t.failures++
	}
	t.fault, t.servedBefore = t.origin.classify(err), t.origin.served.Load()
	allowed := t.failures <= t.origin.options.Retries && ctx.Err() == nil
	return allowed && isTransient(t.fault) && RetryAfter(t.fault) <= maxBackoff, t.fault
}

// serverIsFull tells overload from an outage, in which nothing is served, and from a fault of one file
// or one atom, whose few requests make up most of the refusals.
func (t *tries) serverIsFull() bool {
	othersRefused := t.origin.refused.Load() - t.refusedBefore - t.refusals
	return t.besideOthers && t.origin.served.Load() > t.servedBefore && othersRefused > 2*t.refusals
}

func (t *tries) pause(_, _ time.Duration, attempt int, _ *http.Response) time.Duration {
	return max(backoff(attempt), RetryAfter(t.fault))
}

func backoff(attempt int) time.Duration {
	return jittered(min(firstBackoff<<min(attempt, 10), maxBackoff))
}

// jittered returns a random time from half of ceiling up to it, so that those who failed together try again apart.
func jittered(ceiling time.Duration) time.Duration { return ceiling/2 + rand.N(ceiling/2) }
