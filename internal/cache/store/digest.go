package store

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/atomcache/atomcache/atom"
)

const (
	// SmallFile is the size up to which a file is staged in memory and verified whole.
	SmallFile = 256 << 10
	chunkSize = 32 << 10
	tagSize   = 16
)

// tags let any part of a large file be checked. Each is the GMAC of a chunk, made from the very bytes
// that gave the file's SHA-256, at half its cost. Key and tags never leave this
// process's memory, so nobody can fit other bytes to a tag, and one nonce does for all.
type tags []byte

var (
	tagNonce [12]byte
	tagger   = sync.OnceValue(func() cipher.AEAD {
		key := make([]byte, 16)
		_, _ = rand.Read(key) // never fails
		block, _ := aes.NewCipher(key)
		mac, err := cipher.NewGCM(block)
		if err != nil {
			panic(err)
		}
		return mac
	})
)

func (t tags) add(data []byte) tags {
	for chunk := range slices.Chunk(data, chunkSize) {
		t = tagger().Seal(slices.Grow(t, tagSize), tagNonce[:], nil, chunk)
	}
	return t
}

// sound checks a span of the file: whole chunks, or all of a file without tags.
func (f *file) sound(span []byte, start int64) bool {
	if f.tags == nil {
		return sha256.Sum256(span) == f.Digest
	}
	return bytes.HasPrefix(f.tags[start/chunkSize*tagSize:], tags(nil).add(span))
}

// digestLarge hashes all of r on a second core, while it tags each block and hands it to use.
func digestLarge(r io.Reader, use func([]byte) error) (file atom.File, t tags, err error) {
	const blocks = 4
	free, full := make(chan *block, blocks), make(chan []byte, blocks)
	for range blocks {
		b := newBlock()
		defer blockPool.Put(b)
		free <- b
	}
	sum, hashed := sha256.New(), make(chan struct{})
	go func() {
		defer close(hashed)
		for data := range full {
			sum.Write(data)
			free <- (*block)(data[:SmallFile])
		}
	}()
	for atEnd := false; err == nil && !atEnd; {
		b := <-free
		var n int
		if n, atEnd, err = fill(r, b[:]); err == nil {
			full <- b[:n]
			file.Size, t = file.Size+int64(n), t.add(b[:n])
			err = use(b[:n])
		}
	}
	close(full)
	<-hashed
	file.Digest = atom.Digest(sum.Sum(nil))
	return file, t, err
}

type block [SmallFile]byte

var blockPool sync.Pool

func newBlock() *block {
	if b, ok := blockPool.Get().(*block); ok {
		return b
	}
	return new(block)
}

// fill is io.ReadFull, but it never takes r's own io.ErrUnexpectedEOF for the end.
func fill(r io.Reader, buffer []byte) (n int, atEnd bool, err error) {
	for n < len(buffer) && err == nil {
		var got int
		got, err = r.Read(buffer[n:])
		n += got
	}
	if errors.Is(err, io.EOF) && errors.Unwrap(err) == nil {
		return n, true, nil
	}
	return n, false, err
}
