package fetch

import (
	"context"
	"io"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// Stage holds files until they are verified. Put is called concurrently for different names.
type Stage interface {
	// Put stores all of r under name, in place of any earlier file. It passes on r's error.
	Put(name string, r io.Reader) (atom.File, error)
	Open(name string) (verify.Reader, error)
}

// Request asks for one atom.
type Request struct {
	ID      atom.ID
	Stage   Stage
	MaxSize int64 // of all files together, decoded; 0 is no limit
	NoCache bool  // bypass HTTP caches from the first try

	// Previous, if set, makes the requests conditional.
	Previous *Previous

	// Names, if set, are the files to ask for besides the declared ones. No others are looked for.
	Names []string
	// Expect, if set, may reject the files before their content hash is checked.
	Expect func([]atom.File) error
	// AcceptMismatchedDraft lets a draft through whose hash is wrong on every try.
	AcceptMismatchedDraft bool
}

// Previous is a copy that the same source gave earlier.
type Previous struct {
	Files      []atom.File
	Validators map[string]Validator
	Open       func(name string) (verify.Reader, error)
}

// Validator lets a server answer that a file has not changed.
type Validator struct {
	ETag         string `json:"etag,omitempty"`
	LastModified string `json:"last_modified,omitempty"`
}

// Result is a complete atom. The stage may hold files besides those of Content.
type Result struct {
	Unchanged  bool // the files are those of Request.Previous; nothing but Validators is set
	Content    verify.Content
	Scheme     verify.Scheme
	Validators map[string]Validator
}

// Fetch stages an atom's files and checks its content hash. After a mismatch it asks once
// more, past HTTP caches, which may have paired a new manifest with an old asset.
func (s *Source) Fetch(ctx context.Context, req Request) (Result, error) {
	result, err := s.download(ctx, req)
	if kind := atom.KindOf(err); s.Remote() && (kind == atom.HashMismatch || kind == atom.PinMismatch) {
		req.NoCache, req.Previous = true, nil
		result, err = s.download(ctx, req)
	}
	if result.Scheme == verify.Mismatched && req.AcceptMismatchedDraft && result.Content.Manifest.Lifecycle == atom.Draft {
		return result, nil
	}
	return result, err
}

func (req Request) query(folder, name string, maxSize int64) query {
	q := query{path: folder + "/" + name, noCache: req.NoCache, maxSize: maxSize}
	if req.Previous != nil {
		if _, held := atom.FindFile(req.Previous.Files, name); held {
			q.since = req.Previous.Validators[name]
		}
	}
	return q
}

func (p *Previous) read(name string, consume func(io.Reader) error) error {
	r, err := p.Open(name)
	if err != nil {
		return err
	}
	defer r.Close()
	i, _ := atom.FindFile(p.Files, name)
	return consume(io.NewSectionReader(r, 0, p.Files[i].Size))
}
