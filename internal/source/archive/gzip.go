package archive

import (
	"bufio"
	"compress/gzip"
	"io"
)

const gzipMagic = "\x1f\x8b"

// gzipReader reads the members of a gzip file, and passes over the padding that some tools put after the last.
// A plain gzip.Reader takes that for a damaged member.
type gzipReader struct {
	packed *bufio.Reader
	member gzip.Reader
}

func newGzipReader(packed io.Reader) (*gzipReader, error) {
	r := &gzipReader{packed: bufio.NewReader(packed)}
	return r, r.startMember()
}

func (r *gzipReader) startMember() error {
	err := r.member.Reset(r.packed)
	r.member.Multistream(false)
	return err
}

func (r *gzipReader) Read(p []byte) (int, error) {
	n, err := r.member.Read(p)
	if err == io.EOF { //nolint:errorlint // A wrapped EOF is a failure.
		if next, _ := r.packed.Peek(len(gzipMagic)); string(next) == gzipMagic {
			err = r.startMember()
		}
	}
	return n, err
}
