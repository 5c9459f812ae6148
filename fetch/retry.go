package fetch

import (
	"context"
	"math/rand/v2"
	"net/http"
	"net/http/cookiejar"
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
	tries := &tries{origin: w}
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
	origin     *webOrigin
	fault      error // of the last try
	overloaded bool  // The last try was refused beside other requests.
	failures   int   // They count toward Options.Retries.
	accepted   int64 // It is the throttle's count as of the last failure.
}

// RoundTrip waits for the throttle, which no timeout counts against the server.
func (t *tries) RoundTrip(req *http.Request) (*http.Response, error) {
	throttle := &t.origin.throttle
	if err := throttle.enter(req.Context()); err != nil {
		return nil, err
	}
	resp, err := t.origin.roundTrip(req)
	t.overloaded = throttle.leave(resp)
	return resp, err
}

func (t *tries) worthAnother(ctx context.Context, _ *http.Response, err error) (bool, error) {
	if err == nil {
		return false, nil
	}
	// A server that has served other requests since the last try is full, and not failing.
	accepted := t.origin.throttle.acceptedSoFar()
	if full := t.overloaded && t.failures > 0 && accepted > t.accepted; !full {
		t.failures++
	}
	t.fault, t.accepted = t.origin.classify(err), accepted
	allowed := t.failures <= t.origin.options.Retries && ctx.Err() == nil
	return allowed && isTransient(t.fault) && RetryAfter(t.fault) <= maxBackoff, t.fault
}

func (t *tries) pause(_, _ time.Duration, attempt int, _ *http.Response) time.Duration {
	return max(backoff(attempt), RetryAfter(t.fault))
}

func backoff(attempt int) time.Duration {
	ceiling := min(firstBackoff<<min(attempt, 10), maxBackoff)
	return ceiling/2 + rand.N(ceiling/2)
}
