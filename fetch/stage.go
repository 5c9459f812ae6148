package fetch

import (
	"bytes"
	"crypto/sha256"
	"io"
	"io/fs"
	"sync"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// Stage holds files until they are verified. Put is called concurrently for different names.
type Stage interface {
	// Put stores all of r under name, in place of any earlier file. It passes on r's error.
	Put(name string, r io.Reader) (atom.File, error)
	Open(name string) (verify.Reader, error)
}

// stageInMemory is the Stage of a request that names none.
type stageInMemory struct {
	mu    sync.Mutex
	files map[string][]byte
}

func (s *stageInMemory) Put(name string, r io.Reader) (atom.File, error) {
	data, err := io.ReadAll(r)
	if err != nil {
		return atom.File{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files == nil {
		s.files = map[string][]byte{}
	}
	s.files[name] = data
	return atom.File{Name: name, Size: int64(len(data)), Digest: sha256.Sum256(data)}, nil
}

func (s *stageInMemory) Open(name string) (verify.Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	data, staged := s.files[name]
	if !staged {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	return bytesReader{bytes.NewReader(data)}, nil
}

type bytesReader struct{ *bytes.Reader }

func (bytesReader) Close() error { return nil }
