package daemon

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache"
)

// Keep implements fusefs.Keeper. A file that cannot be kept is fetched again if it is needed.
func (s *Source) Keep(v fusefs.Version, opened fusefs.StoredAtom) {
	isEntry := opened != nil && opened.OnDisk() && !opened.Outdated()
	if isEntry && s.kept.LinkEntry(v.Node, v.ID, v.Files) == nil {
		return
	}
	missing := s.kept.Link(v.Node, v.ID, v.Files)
	if opened == nil || !opened.Outdated() {
		return
	}
	// The atom left the store before the filesystem had a node for it, so nothing was linked then.
	for _, position := range missing {
		file := v.Files[position]
		_ = s.kept.Copy(v.Node, position, io.NewSectionReader(fileOf{opened, file}, 0, file.Size))
	}
}

// fileOf is one file of an atom, for a caller that does not read past its end.
type fileOf struct {
	reader fusefs.Reader
	file   atom.File
}

func (f fileOf) ReadAt(p []byte, offset int64) (int, error) {
	return f.reader.ReadAt(context.Background(), f.file, p, offset)
}

// Discard implements fusefs.Keeper.
func (s *Source) Discard(v fusefs.Version) { s.kept.Discard(v.Node, len(v.Files)) }

// DiscardUnless implements fusefs.Keeper.
func (s *Source) DiscardUnless(held func(node uint64) bool) { s.kept.DiscardUnless(held) }

// Reopen implements fusefs.Keeper.
func (s *Source) Reopen(v fusefs.Version) fusefs.Reader {
	return &reopened{source: s, version: v, searching: make(chan struct{}, 1), found: map[string]fusefs.Reader{}}
}

// reopened finds each file of a version when it is first read.
type reopened struct {
	source    *Source
	version   fusefs.Version
	searching chan struct{}            // a lock that a killed reader can stop waiting for; it guards found
	found     map[string]fusefs.Reader // by file name
}

func (r *reopened) ReadAt(ctx context.Context, file atom.File, p []byte, offset int64) (int, error) {
	reader, err := r.readerFor(ctx, file)
	if err != nil {
		return 0, err
	}
	n, err := reader.ReadAt(ctx, file, p, offset)
	if atom.KindOf(err) == atom.Corrupt {
		// The store's copy may have been replaced since it was found.
		if kept, found := r.findKept(file); found {
			return kept.ReadAt(ctx, file, p, offset)
		}
	}
	return n, err
}

func (r *reopened) readerFor(ctx context.Context, file atom.File) (reader fusefs.Reader, err error) {
	select {
	case r.searching <- struct{}{}: // tried first, since ctx.Done starts a goroutine
	default:
		select {
		case r.searching <- struct{}{}:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	defer func() { <-r.searching }()
	if reader = r.found[file.Name]; reader == nil {
		if reader, err = r.find(ctx, file); err == nil {
			r.found[file.Name] = reader
		}
	}
	return reader, err
}

// find looks among the kept files, then in the store, and at last asks the sources.
func (r *reopened) find(ctx context.Context, file atom.File) (fusefs.Reader, error) {
	if kept, found := r.findKept(file); found {
		return kept, nil
	}
	id, c := r.version.ID, r.source.Cache
	if entry, err := c.Stored(ctx, id); err == nil && hasFile(entry, file) {
		return entry, nil
	}
	if kept, found := r.findKept(file); found { // it has left the store just now
		return kept, nil
	}
	entry, err := c.Get(ctx, id, cache.Request{Caller: cache.ThisProcess()})
	switch {
	case ctx.Err() != nil && err != nil:
		return nil, ctx.Err()
	case err == nil && hasFile(entry, file):
		return entry, nil
	}
	lost := atom.Errorf(atom.Corrupt, "%q was not on disk, and no source gives those bytes now; open it again", file.Name)
	c.Logger.Warn("an open file cannot be read", "id", id.String(), "cause", lost)
	return nil, lost
}

// hasFile releases an entry that lacks the file.
func hasFile(entry *cache.Entry, file atom.File) bool {
	found := slices.Contains(entry.Files(), file)
	if !found {
		entry.Release()
	}
	return found
}

func (r *reopened) findKept(file atom.File) (reader fusefs.Reader, found bool) {
	position, _ := atom.FindFile(r.version.Files, file.Name)
	content, err := r.source.kept.Open(r.version.Node, position, file)
	return keptFile{content}, err == nil
}

func (r *reopened) Release() {
	for _, reader := range r.found {
		reader.Release()
	}
}

type keptFile struct{ content io.ReaderAt }

func (f keptFile) ReadAt(_ context.Context, _ atom.File, p []byte, offset int64) (int, error) {
	n, err := f.content.ReadAt(p, offset)
	if errors.Is(err, io.EOF) && atom.KindOf(err) != atom.Corrupt {
		return n, nil
	}
	return n, err
}

func (keptFile) Release() {}
