package fetch

import (
	"context"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/source/catalog"
	"github.com/atomcache/atomcache/internal/source/web"
)

const (
	// layoutWait bounds how long a request waits for another to find the layout, since the other's atom may be slow.
	layoutWait = 500 * time.Millisecond
	// While the layout is unknown, each pinned file is asked for in every layout. That pays only for a few files.
	maxFilesInEveryLayout = 8
	maxWitnesses          = 8
)

// serverSource is a web server, which cannot be listed.
type serverSource struct {
	server     *web.Server
	catalog    string
	layout     knownLayout
	layoutWait time.Duration
	searching  schedule.Semaphore // The request that is trying every layout holds it.
}

func newServerSource(catalogName string, layout catalog.Layout, server *web.Server) *serverSource {
	return &serverSource{
		server: server, catalog: catalogName,
		layout: knownLayout{configured: layout}, layoutWait: layoutWait, searching: make(schedule.Semaphore, 1),
	}
}

func (s *serverSource) fetch(ctx context.Context, req Request) (Result, error) {
	ctx = web.ForOneAtom(ctx)
	result, err := s.download(ctx, req)
	if isMismatch(err) {
		req.NoCache = true
		result, err = s.download(ctx, req)
	}
	if atom.KindOf(err) == atom.NotFound {
		err = s.confirmAbsence(ctx, req, err)
	}
	return req.accept(result, err)
}

func (s *serverSource) download(ctx context.Context, req Request) (Result, error) {
	if req.Exact {
		return s.downloadExact(ctx, req)
	}
	found, err := s.find(ctx, req)
	if err != nil {
		return Result{}, err
	}
	return newDownload(s.server, req, found.folder).run(ctx, found)
}

func (s *serverSource) locate(ctx context.Context, id atom.ID) (located, error) {
	return s.find(ctx, Request{ID: id, NoCache: true})
}

// find asks for the manifest in one layout after another.
func (s *serverSource) find(ctx context.Context, req Request) (located, error) {
	defer s.takeTurn(ctx)()
	found, layout, err := firstManifest(catalog.Candidates(s.layout.get()), func(layout catalog.Layout) (located, error) {
		return readManifest(ctx, s.server, req, catalog.Folder(layout, req.ID))
	})
	s.layout.remember(layout)
	return found, err
}

// takeTurn keeps concurrent first requests from each trying every layout. One goes ahead,
// and calls done when it has its manifest. The others wait briefly for what it finds.
func (s *serverSource) takeTurn(ctx context.Context) (done func()) {
	if s.layout.get() != catalog.Auto {
		return func() {}
	}
	ctx, cancel := context.WithTimeout(ctx, s.layoutWait)
	defer cancel()
	release, err := s.searching.Acquire(ctx)
	if err != nil {
		return func() {}
	}
	if done = sync.OnceFunc(release); s.layout.get() != catalog.Auto {
		done()
	}
	return done
}

// attempt is the requests for an atom in one layout.
type attempt struct {
	download *download
	manifest func() (located, error) // waits for the answer
	files    func() error            // waits for all the answers
	cancel   context.CancelFunc
}

// downloadExact asks for the manifest and the named files at once, so an atom takes one round trip. If the layout is
// unknown it does so in every layout, and keeps the first that has a manifest. Trying them in turn would make a job's
// start a fifth slower.
func (s *serverSource) downloadExact(ctx context.Context, req Request) (Result, error) {
	endTurn := s.takeTurn(ctx)
	defer endTurn()
	layouts := catalog.Candidates(s.layout.get())
	names := slices.DeleteFunc(slices.Clone(req.Names), func(name string) bool { return name == atom.ManifestName })
	if len(layouts) > 1 && len(names) > maxFilesInEveryLayout {
		names = nil
	}
	attempts := map[catalog.Layout]attempt{}
	for _, layout := range layouts {
		d := newDownload(s.server, req, catalog.Folder(layout, req.ID))
		if len(layouts) > 1 {
			d.chosen, d.choiceWait = make(chan struct{}), s.layoutWait
		}
		attempts[layout] = startAttempt(ctx, d, names, layout == layouts[0])
	}
	found, layout, err := firstManifest(layouts, func(layout catalog.Layout) (located, error) { return attempts[layout].manifest() })
	s.layout.remember(layout)
	endTurn()
	for other := range attempts {
		if err != nil || other != layout {
			attempts[other].abandon()
		}
	}
	if err != nil {
		return Result{}, err
	}
	winner := attempts[layout]
	defer winner.cancel()
	if winner.download.chosen != nil {
		close(winner.download.chosen)
	}
	if err := winner.files(); err != nil {
		return Result{}, markAfterManifest(err)
	}
	return winner.download.run(ctx, found)
}

func startAttempt(ctx context.Context, d *download, names []string, isFirst bool) attempt {
	ctx, cancel := context.WithCancel(ctx)
	manifestCtx := ctx
	if isFirst { // Its timeout ends the download, so it must not wait in the window for a file to time out first.
		manifestCtx = web.ForOneAtom(ctx)
	}
	manifest := sync.OnceValues(func() (located, error) { return readManifest(manifestCtx, d.origin, d.req, d.folder) })
	files := sync.OnceValue(func() error { return d.getAll(ctx, names) })
	go manifest() //nolint:errcheck // A later call gives the result.
	go files()    //nolint:errcheck // A later call gives the result.
	return attempt{download: d, manifest: manifest, files: files, cancel: cancel}
}

func (a attempt) abandon() {
	a.cancel()
	_, _ = a.manifest()
	_ = a.files()
}

var errNotChosen = atom.Errorf(atom.Inconclusive, "the source's layout is still unknown")

// awaitChoice holds a file's answer until its layout is known to be the right one. It gives up soon,
// since at a host that takes few requests at a time, the manifest may be waiting for this one to end.
func (d *download) awaitChoice(ctx context.Context) error {
	if d.chosen == nil {
		return nil
	}
	select {
	case <-d.chosen:
		return nil
	case <-time.After(d.choiceWait):
		return errNotChosen
	case <-ctx.Done():
		return ctx.Err()
	}
}

// confirmAbsence passes a "not found" on, unless a bad credential could look the same: GitHub answers one with 404.
func (s *serverSource) confirmAbsence(ctx context.Context, req Request, notFound error) error {
	switch {
	case !s.server.HasCredential():
		return notFound
	case req.Previous == nil:
		return atom.Errorf(atom.NotFound, "%w (some hosts also say that for a wrong or expired credential)", notFound)
	}
	if works, outage := s.givesAnything(ctx, req); works {
		return notFound
	} else if RetryAfter(outage) > 0 { // Any other may be the trouble of that one file, and must not rest the source.
		return outage
	}
	return atom.Errorf(atom.Inconclusive,
		"%w, and the source gives nothing else either; its credential (token or password) may have expired", notFound)
}

// givesAnything looks for proof that the credential still works. An outage, such as a rate limit, proves nothing.
func (s *serverSource) givesAnything(ctx context.Context, req Request) (works bool, outage error) {
	var witnesses []atom.ID
	if req.Witnesses != nil {
		witnesses = slices.DeleteFunc(slices.Clone(req.Witnesses()), func(id atom.ID) bool { return id == req.ID })
	}
	for _, id := range witnesses[:min(len(witnesses), maxWitnesses)] {
		switch _, err := s.locate(ctx, id); atom.KindOf(err) {
		case "", atom.Withdrawn:
			return true, nil
		case atom.Unreachable:
			return false, err
		}
	}
	for _, name := range append(s.indexPaths(), source.MirrorsPath) {
		ignore := func(io.Reader) error { return nil }
		r, err := s.server.Get(ctx, source.Query{Path: name, NoCache: true, MaxSize: catalog.MaxExportSize}, ignore)
		if err == nil && !r.Markup && !r.WebPage {
			return true, nil
		} else if RetryAfter(err) > 0 {
			return false, err
		}
	}
	return false, nil
}

func (s *serverSource) readFile(ctx context.Context, q source.Query) ([]byte, error) {
	data, _, err := source.ReadSmall(ctx, s.server, q)
	return data, err
}

// indexPaths returns where a server may have its index.
func (s *serverSource) indexPaths() []string {
	if layout := s.layout.get(); layout == catalog.Auto || layout == catalog.Cache {
		return []string{catalog.ExportPath, s.catalog + "/" + catalog.ExportPath}
	}
	return []string{catalog.ExportPath}
}

func (s *serverSource) list(ctx context.Context, _ bool) (listed []catalog.Entry, failure error) {
	for _, name := range s.indexPaths() {
		data, _, err := source.ReadSmall(ctx, s.server, source.Query{Path: name, MaxSize: catalog.MaxExportSize})
		switch err = source.AboutOptional(err); atom.KindOf(err) {
		case "":
			listed, err = catalog.ParseExport(s.catalog, data)
			if atom.KindOf(err) != atom.Invalid { // A host may give some fixed text for any path.
				return listed, err
			}
		case atom.NotFound, atom.Inconclusive:
		default:
			return nil, err
		}
		failure = moreTelling(failure, err)
	}
	return nil, failure
}

func (s *serverSource) omissions() []catalog.Finding { return nil }
