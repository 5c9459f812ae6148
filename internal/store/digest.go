package store

import (
	"bytes"
	"crypto/sha256"
	"encoding"
	"errors"
	"hash"
	"io"

	"github.com/atomcache/atomcache/atom"
)

const (
	// SmallFile is the size up to which a file is staged in memory and verified whole.
	SmallFile = 256 << 10
	chunkSize = 32 << 10
)

type resumableHash interface {
	hash.Hash
	encoding.BinaryAppender
	encoding.BinaryUnmarshaler
}

func newHash() resumableHash { return sha256.New().(resumableHash) } //nolint:forcetypeassert // documented in crypto/sha256

var markSize = func() int {
	state, _ := newHash().AppendBinary(nil)
	return len(state)
}()

// marks are the states of a file's SHA-256 after each whole chunk. A chunk is sound if it leads
// from one mark to the next, so one pass gives both the file's digest and a check for every chunk.
type marks []byte

func (m marks) at(chunk int64) []byte { return m[int(chunk)*markSize:][:markSize] }

// sound checks data, which starts at the given chunk and ends at the end of a chunk or of the file.
func (m marks) sound(file atom.File, chunk int64, data []byte) bool {
	sum := newHash()
	if chunk > 0 && sum.UnmarshalBinary(m.at(chunk-1)) != nil {
		return false
	}
	sum.Write(data)
	end := chunk*chunkSize + int64(len(data))
	if end == file.Size {
		return atom.Digest(sum.Sum(nil)) == file.Digest
	}
	state, err := sum.AppendBinary(nil)
	return err == nil && bytes.Equal(state, m.at(end/chunkSize-1))
}

// digestLarge hashes all of r on a second core, while it hands each block to use.
func digestLarge(r io.Reader, use func([]byte) error) (file atom.File, m marks, err error) {
	const blocks = 4
	free, full := make(chan []byte, blocks), make(chan []byte, blocks)
	for range blocks {
		free <- make([]byte, SmallFile)
	}
	sum, hashed := newHash(), make(chan struct{})
	go func() {
		defer close(hashed)
		for block := range full {
			for rest := block; len(rest) > 0; rest = rest[min(len(rest), chunkSize):] {
				sum.Write(rest[:min(len(rest), chunkSize)])
				m, _ = sum.AppendBinary(m)
			}
			free <- block
		}
	}()
	for atEnd := false; err == nil && !atEnd; {
		block := <-free
		var n int
		if n, atEnd, err = fill(r, block); err == nil {
			full <- block[:n]
			file.Size += int64(n)
			err = use(block[:n])
		}
	}
	close(full)
	<-hashed
	file.Digest = atom.Digest(sum.Sum(nil))
	return file, m, err
}

// fill is io.ReadFull, but it never takes r's own io.ErrUnexpectedEOF for the end.
func fill(r io.Reader, block []byte) (n int, atEnd bool, err error) {
	for n < len(block) && err == nil {
		var got int
		got, err = r.Read(block[n:])
		n += got
	}
	if err != nil && errors.Unwrap(err) == nil && errors.Is(err, io.EOF) {
		return n, true, nil
	}
	return n, false, err
}
