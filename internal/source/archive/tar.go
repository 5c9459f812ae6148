package archive

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"io/fs"
)

const (
	// Each entry of a tar has headers and padding, which are no part of its file.
	maxTarSize     = MaxUnpackedSize + MaxEntries*(2<<10)
	maxCommentSize = 1 << 10
	blockSize      = 512
)

// tarToZip copies the regular files, and the names of the links, of a .tar.gz into a zip without compression.
func tarToZip(ctx context.Context, packed io.Reader, to io.Writer) error {
	unpacked, err := newGzipReader(packed)
	if err != nil {
		return err
	}
	limited := &io.LimitedReader{R: unpacked, N: maxTarSize}
	buffered := bufio.NewWriterSize(to, 256<<10)
	out := zip.NewWriter(buffered)
	err = copyEntries(ctx, limited, out)
	if err == nil {
		_, err = io.Copy(io.Discard, limited) // The checksum at the end shows whether the download was whole.
	}
	if limited.N == 0 {
		return ErrUnpackedSize
	}
	return errors.Join(err, out.Close(), buffered.Flush())
}

func copyEntries(ctx context.Context, unpacked io.Reader, out *zip.Writer) error {
	var size int64
	var zeros trailingZeros
	in, buffer := tar.NewReader(io.TeeReader(unpacked, &zeros)), make([]byte, 32<<10)
	for count := 0; ctx.Err() == nil; count++ {
		zeros = 0
		header, err := in.Next()
		atEnd := err == io.EOF //nolint:errorlint // A wrapped EOF is a failure.
		switch {
		case atEnd && zeros < blockSize: // A whole tar ends in blocks of zeros, which Next does not insist on.
			return io.ErrUnexpectedEOF
		case atEnd:
			return nil
		case err != nil && !errors.Is(err, tar.ErrInsecurePath):
			return err
		case count == MaxEntries:
			return ErrTooMany
		case header.Size > MaxUnpackedSize-size:
			return ErrUnpackedSize
		}
		size += max(header.Size, 0)
		if comment := header.PAXRecords["comment"]; header.Typeflag == tar.TypeXGlobalHeader && len(comment) < maxCommentSize {
			_ = out.SetComment(comment) // It fails only for a long one.
		}
		entry := &zip.FileHeader{Name: plainName(header.Name), Modified: header.ModTime.UTC()}
		link := header.Typeflag == tar.TypeSymlink || header.Typeflag == tar.TypeLink
		if entry.Name == "" || (!isRegular(header) && !link) {
			continue
		} else if link {
			entry.SetMode(fs.ModeSymlink)
		}
		file, err := out.CreateHeader(entry)
		if err != nil {
			return err
		}
		if _, err := io.CopyBuffer(file, in, buffer); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// trailingZeros counts the zero bytes at the end of what is written to it.
type trailingZeros int

func (z *trailingZeros) Write(p []byte) (int, error) {
	rest := bytes.TrimRight(p, "\x00")
	if len(rest) > 0 {
		*z = 0
	}
	*z += trailingZeros(len(p) - len(rest))
	return len(p), nil
}

func isRegular(header *tar.Header) bool {
	return header.Typeflag == tar.TypeReg || header.Typeflag == tar.TypeGNUSparse || header.Typeflag == tar.TypeCont
}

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
