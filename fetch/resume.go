package fetch

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/atomcache/atomcache/atom"
)

// A connection that gave less than this made no progress. The amount for one that timed out
// is larger, or a server could trickle for ever.
const (
	minProgress             = 1 << 10
	minProgressUntilTimeout = 64 << 10
)

var errNoRange = errors.New("the server did not send the rest of the same file")

// resumingBody continues a body that breaks off, by asking for the rest of the same file.
type resumingBody struct {
	io.ReadCloser
	origin    *webOrigin
	request   *retryablehttp.Request
	validator string // for If-Range
	encoding  string

	offset    int64
	resumedAt int64
	fruitless int // connections in a row that made no progress
}

// resumable returns the body of resp, able to resume if the server can vouch that the file is still the same.
func (w *webOrigin) resumable(req *retryablehttp.Request, resp *http.Response) io.ReadCloser {
	trusted, encoding := validatorOf(resp.Header), resp.Header.Get("Content-Encoding")
	body := &resumingBody{ReadCloser: resp.Body, origin: w, request: req, encoding: encoding}
	switch {
	case strings.HasPrefix(trusted.ETag, `"`): // If-Range allows no weak ETag.
		body.validator = trusted.ETag
	case trusted.LastModified != "" && encoding == "":
		body.validator = trusted.LastModified
	default:
		return resp.Body
	}
	return body
}

func (b *resumingBody) Read(p []byte) (int, error) {
	for {
		n, err := b.ReadCloser.Read(p)
		b.offset += int64(n)
		if err == nil || err == io.EOF { //nolint:errorlint // A wrapped EOF is a failure.
			return n, err
		}
		if err = b.resume(b.origin.classify(err)); err != nil || n > 0 {
			return n, err
		}
	}
}

// resume replaces the broken body. If it returns a transient error, the file is asked for from its start.
func (b *resumingBody) resume(cause error) error {
	progress := b.offset - b.resumedAt
	timedOutMidway := errors.Is(cause, errTimeout) && progress >= minProgressUntilTimeout
	if b.offset == 0 || (!isTransient(cause) && !timedOutMidway) {
		return cause
	}
	if progress >= minProgress {
		b.fruitless = 0
	} else if b.fruitless++; b.fruitless > b.origin.options.Retries {
		return atom.Errorf(atom.Unreachable, "%s", cause) // The retries are used up, so it is no longer transient.
	}
	_ = b.Close()
	rest, err := b.requestRest()
	switch {
	case errors.Is(err, errNoRange):
		return cause
	case err != nil && RetryAfter(err) > maxBackoff:
		return err
	case err != nil:
		return atom.Errorf(atom.Unreachable, "%s, and resuming failed: %s", cause, err)
	}
	b.ReadCloser, b.resumedAt = rest, b.offset
	return nil
}

func (b *resumingBody) requestRest() (io.ReadCloser, error) {
	req := &retryablehttp.Request{Request: b.request.Clone(b.request.Context())}
	req.Header.Del("If-None-Match")
	req.Header.Del("If-Modified-Since")
	req.Header.Set("Range", fmt.Sprintf("bytes=%d-", b.offset))
	req.Header.Set("If-Range", b.validator)
	resp, err := b.origin.send(req, func(resp *http.Response) error {
		if b.continuedBy(resp) {
			return nil
		}
		defer resp.Body.Close()
		if resp.StatusCode >= http.StatusBadRequest {
			if err := statusError(resp); isTransient(err) {
				return err
			}
		}
		return atom.Errorf(atom.Unreachable, "%w", errNoRange)
	})
	if err != nil {
		return nil, err
	}
	return resp.Body, nil
}

// continuedBy checks the validator again, because some servers honour Range and ignore If-Range.
func (b *resumingBody) continuedBy(resp *http.Response) bool {
	var first, last, size int64
	if _, err := fmt.Sscanf(resp.Header.Get("Content-Range"), "bytes %d-%d/%d", &first, &last, &size); err != nil {
		return false
	}
	sameFile := b.validator == resp.Header.Get("ETag") || b.validator == resp.Header.Get("Last-Modified")
	sameEncoding := b.encoding == resp.Header.Get("Content-Encoding")
	wholeRest := first == b.offset && last == size-1
	return resp.StatusCode == http.StatusPartialContent && sameFile && sameEncoding && wholeRest
}
