package fetch

import (
	"context"
	"io"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// Request asks for one atom.
type Request struct {
	ID      atom.ID
	Stage   Stage // nil keeps the files in memory
	MaxSize int64 // of all files together, decoded; 0 is no limit
	NoCache bool  // send no validators, bypass HTTP caches, and download a snapshot again

	// User tells callers apart, so that one user's slow atoms do not keep another waiting.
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
	// Head is then the manifest that the head has for the atom, or nil. ValidatedAt is the head's too, and is zero
	// if the head could not be had.
	Head *atom.Manifest
	// Partial says that a request without Request.Exact would have got other files.
	Partial bool
}

// Fetch stages an atom's files and checks its content hash. After a mismatch it asks once
// more, past HTTP caches, which may have paired a new manifest with an old asset.
func (s *Source) Fetch(ctx context.Context, req Request) (Result, error) {
	if s.isZero() {
		return Result{}, errZeroSource
	}
	if req.Stage == nil {
		req.Stage = &stageInMemory{}
	}
	if req.Previous != nil && req.Previous.Open == nil { // A file that is not sent again could not be read.
		req.Previous = &Previous{Files: req.Previous.Files}
	}
	share, err := s.slots.admit(ctx, req.User)
	if err != nil {
		return Result{}, err
	}
	defer share.leave()

	if s.HasSnapshots() {
		return s.fetchFromSnapshot(ctx, req, share)
	}
	result, err := s.download(ctx, req, share)
	if s.Remote() && isMismatch(err) {
		req.NoCache = true
		result, err = s.download(ctx, req, share)
	}
	if atom.KindOf(err) == atom.NotFound {
		err = s.confirmAbsence(ctx, req, err)
	}
	return req.accept(result, err)
}

// accept lets a mismatched draft through, if the request says so.
func (req Request) accept(result Result, err error) (Result, error) {
	if result.Scheme == verify.Mismatched && req.AcceptMismatchedDraft && result.Content.Manifest.Lifecycle == atom.Draft {
		return result, nil
	}
	return result, err
}

func (req Request) query(folder, name string, maxSize int64) query {
	q := query{path: folder + "/" + name, revalidate: req.Previous != nil, noCache: req.NoCache, maxSize: maxSize}
	if _, held := req.Previous.file(name); held && !req.NoCache {
		q.since = req.Previous.Validators[name]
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
