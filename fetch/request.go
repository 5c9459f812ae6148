package fetch

import (
	"bytes"
	"crypto/sha256"
	"io"
	"io/fs"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/verify"
)

// Request asks for one atom.
type Request struct {
	ID      atom.ID
	Stage   Stage // nil keeps the files in memory
	MaxSize int64 // of all files together, decoded; 0 is no limit
	NoCache bool  // send no validators, bypass HTTP caches, and download a snapshot again

	// Arrived, if set, is the time.Now since which the caller has been waiting. If another process that shares the
	// SnapshotStore has failed to download the snapshot since then, that failure is the answer.
	Arrived time.Time

	// User is not used.
	//
	// Deprecated: No atom waits for another's files, whoever asked for them.
	User uint32
	// Progress, if set, hears of each batch of bytes that arrives. It may be called concurrently.
	Progress func(bytes int64)

	// Previous, if set, makes the requests conditional.
	Previous *Previous
	// Witnesses, if set, names other atoms that this source gave earlier. Some hosts answer a bad
	// credential with "not found", so that answer counts against Previous only if the host still gives something.
	Witnesses func() []atom.ID

	// Names, if set, are the files to ask for besides the declared ones. No others are looked for.
	Names []string
	// Exact says that Names are all of the atom's files, so they are asked for along with the manifest.
	Exact bool
	// Expect, if set, may reject the files before their content hash is checked.
	Expect func([]atom.File) error
	// Commit, if set, is where a snapshot source looks when its head lacks the atom or Expect rejects it.
	Commit string
	// AcceptMismatchedDraft lets a draft through whose hash is wrong on every try.
	AcceptMismatchedDraft bool
}

// Previous is a copy that the same source gave earlier.
type Previous struct {
	Files      []atom.File
	Validators map[string]Validator
	Open       func(name string) (verify.Reader, error)
}

// Validator is a server's mark for one version of a file. Sent back, it lets the server answer that
// the file has not changed.
type Validator struct {
	ETag         string `json:"etag,omitempty"`
	LastModified string `json:"last_modified,omitempty"`
}

// Result is a complete atom. The stage may hold files besides those of Content.
type Result struct {
	Unchanged  bool // the files are those of Request.Previous; Content and Scheme are not set
	Content    verify.Content
	Scheme     verify.Scheme
	Validators map[string]Validator

	// ModifiedAt is the newest modification time that the source gives for the files, or zero.
	ModifiedAt time.Time
	// Missed names the guessed files for which the source gave no definite answer, or with Request.Exact was not asked.
	Missed []string
	// LFSPointers names the files that are only Git LFS pointers, of which the caller should warn.
	// In any layout but Catalog, such a file fails the atom.
	LFSPointers []string

	// ValidatedAt is when the snapshot that gave the atom was last known to be current. Other sources leave it zero.
	ValidatedAt time.Time
	// Commit is the commit of that snapshot, if it names one.
	Commit string
	// Outdated says that the files are from Request.Commit, because the head does not have them.
	Outdated bool
	// Head is then the manifest that the head has for the atom, or last had, or nil. ValidatedAt is the head's too,
	// and is zero if no snapshot of the head could be had.
	Head *atom.Manifest
	// Partial says that a request without Request.Exact would have got other files.
	Partial bool
}

// accept lets a mismatched draft through, if the request says so.
func (req Request) accept(result Result, err error) (Result, error) {
	if result.Scheme == verify.Mismatched && req.AcceptMismatchedDraft && result.Content.Manifest.Lifecycle == atom.Draft {
		return result, nil
	}
	return result, err
}

func (req Request) query(folder, name string, maxSize int64) source.Query {
	q := source.Query{Path: folder + "/" + name, NoCache: req.NoCache, MaxSize: maxSize}
	if _, held := req.Previous.file(name); held && !req.NoCache {
		q.Since = source.Validator(req.Previous.Validators[name])
	}
	return q
}

// file may be called on a nil Previous, which has no files.
func (p *Previous) file(name string) (atom.File, bool) {
	if p != nil {
		if i, held := atom.FindFile(p.Files, name); held {
			return p.Files[i], true
		}
	}
	return atom.File{}, false
}

func (p *Previous) read(name string, consume func(io.Reader) error) error {
	r, err := p.Open(name)
	if err != nil {
		return err
	}
	defer r.Close()
	file, _ := p.file(name)
	return consume(io.NewSectionReader(r, 0, file.Size))
}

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
