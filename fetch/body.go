package fetch

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
)

const (
	sniffSize        = 1024
	maxValidatorSize = 256
)

var (
	gzipMagic    = []byte{0x1f, 0x8b}
	documentTags = regexp.MustCompile(`(?i)<(!doctype\s+html|html|head|body)[\s>]`)
)

func (w *webOrigin) readBody(resp *http.Response, q query, consume func(io.Reader) error) (reply, error) {
	decoded, unpacked, err := decode(resp, q)
	if err != nil {
		return reply{}, err
	}
	body := bufio.NewReaderSize(outageReader{decoded, w}, sniffSize)
	head, err := body.Peek(sniffSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return reply{}, err
	}
	answer := reply{
		validator: validatorOf(resp.Header),
		modified:  parseTime(resp.Header.Get("Last-Modified")),
		unpacked:  unpacked,
		markup:    bytes.HasPrefix(bytes.TrimLeft(head, "\ufeff \t\r\n"), []byte("<")),
		webPage:   strings.Contains(strings.ToLower(resp.Header.Get("Content-Type")), "html") && documentTags.Match(head),
	}
	if resp.ContentLength > q.maxSize && !unpacked {
		return answer, errTooLarge
	}
	return answer, consume(body)
}

// wantsPacked reports whether the file itself is taken to be in the gzip format.
func (q query) wantsPacked() bool {
	return q.packed || slices.Contains([]string{".gz", ".tgz", ".svgz"}, strings.ToLower(path.Ext(q.path)))
}

// decode undoes compression in transit, and reports whether it did. Some hosts label a stored
// packed file as gzip-encoded: such a file is unpacked only if there is more gzip inside.
func decode(resp *http.Response, q query) (body io.Reader, unpacked bool, err error) {
	switch encoding := strings.ToLower(resp.Header.Get("Content-Encoding")); encoding {
	case "gzip", "x-gzip":
	case "br", "zstd", "deflate", "compress":
		if ext := path.Ext(q.path); ext != ".br" && ext != ".zst" {
			return nil, false, atom.Errorf(atom.Inconclusive,
				"the server sent the encoding %q, which was not asked for", encoding)
		}
		return resp.Body, false, nil
	default:
		return resp.Body, false, nil
	}
	// The cap ends a stream of empty blocks, which would never reach a limit on decoded bytes.
	limit := min(q.maxSize, 1<<60)
	wire := bufio.NewReader(&budgetReader{Reader: resp.Body, budget: newBudget(limit + limit/8 + 1<<20)})
	head, err := wire.Peek(wire.Size())
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, false, err
	}
	if !bytes.HasPrefix(head, gzipMagic) || (q.wantsPacked() && !holdsGzip(head)) {
		return wire, false, nil
	}
	body, err = gzip.NewReader(wire)
	return body, true, err
}

func holdsGzip(head []byte) bool {
	outer, err := gzip.NewReader(bytes.NewReader(head))
	if err != nil {
		return false
	}
	inner := make([]byte, len(gzipMagic))
	_, err = io.ReadFull(outer, inner)
	return err == nil && bytes.Equal(inner, gzipMagic)
}

// validatorOf drops a validator that rests on the current second: the file could change
// again within that second, and the server would call it unchanged for ever.
func validatorOf(header http.Header) Validator {
	v := Validator{ETag: header.Get("ETag"), LastModified: header.Get("Last-Modified")}
	if modified, err := http.ParseTime(v.LastModified); err == nil {
		if now, err := http.ParseTime(header.Get("Date")); err == nil && !modified.Before(now) {
			v.LastModified = ""
			if strings.Contains(v.ETag, fmt.Sprintf(`"%x-`, modified.Unix())) { // nginx makes its ETag of time and size.
				v.ETag = ""
			}
		}
	}
	if len(v.ETag)+len(v.LastModified) > maxValidatorSize {
		return Validator{}
	}
	return v
}

// outageReader blames a failed read on the server, and not on the stage that reads from it.
type outageReader struct {
	io.Reader
	origin *webOrigin
}

func (r outageReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // a wrapped EOF is a failure
		err = r.origin.classify(err)
	}
	return n, err
}
