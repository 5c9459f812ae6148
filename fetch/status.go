package fetch

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// statusError says what a response that holds no file means.
func statusError(resp *http.Response) error {
	code := resp.StatusCode
	status := strings.TrimSpace(fmt.Sprintf("HTTP %d %s", code, http.StatusText(code)))
	wait := parseRetryAfter(resp.Header.Get("Retry-After"))
	// GitHub's rate limit is a 403 with Retry-After.
	limited := code == http.StatusTooManyRequests || (code == http.StatusForbidden && wait > 0)
	if limited || code == http.StatusRequestTimeout || code >= http.StatusInternalServerError {
		cause := errors.New(status)
		if wait > 0 {
			cause = fmt.Errorf("%s, retry after %s", status, wait)
		} else if code == http.StatusInternalServerError {
			cause = errInternal
		}
		return atom.Errorf(atom.Unreachable, "%w", transient{cause, wait})
	}
	if resp.ContentLength != 0 {
		discardBriefly(resp.Body)
	}
	switch {
	case code == http.StatusNotFound || code == http.StatusGone:
		return atom.Errorf(atom.NotFound, "%s", status)
	case code == http.StatusUnauthorized:
		return atom.Errorf(atom.Inconclusive, "%s: %w", status, errUnauthorized)
	case code == http.StatusForbidden:
		return atom.Errorf(atom.Inconclusive, "%s: the server lacks or refuses the file, or wants other credentials", status)
	case code >= http.StatusBadRequest && code != http.StatusProxyAuthRequired:
		return atom.Errorf(atom.Inconclusive, "%s: the server lacks or refuses the file", status)
	}
	return atom.Errorf(atom.Unreachable, "unexpected %s", status)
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
