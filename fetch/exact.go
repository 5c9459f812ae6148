package fetch

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// While the layout is unknown, each file is asked for in every layout. That pays only for a few files.
const maxFilesInEveryLayout = 8

// attempt is the requests for an atom in one layout.
type attempt struct {
	download *download
	manifest func() (located, error) // waits for the answer
	files    func() error            // waits for all the answers
	cancel   context.CancelFunc
}

// locateWithFiles asks for the manifest and the named files at once, so an atom takes one round
// trip. If the layout is unknown it does so in every layout, and keeps the first that has a manifest.
func (s *Source) locateWithFiles(ctx context.Context, req Request, share share) (*download, located, error) {
	endTurn := sync.OnceFunc(s.layout.takeTurn(ctx))
	defer endTurn()
	layouts := s.layouts()
	names := slices.DeleteFunc(slices.Clone(req.Names), func(name string) bool { return name == atom.ManifestName })
	if len(layouts) > 1 && len(names) > maxFilesInEveryLayout {
		names = nil
	}
	attempts := map[Layout]attempt{}
	for _, layout := range layouts {
		d := newDownload(s.origin, req, share, layout.folder(req.ID))
		if len(layouts) > 1 {
			d.chosen, d.choiceWait = make(chan struct{}), s.layout.wait
		}
		attempts[layout] = startAttempt(ctx, d, names)
	}

	found, layout, err := firstManifest(layouts, func(layout Layout) (located, error) { return attempts[layout].manifest() })
	s.layout.remember(layout)
	endTurn()
	for other := range attempts {
		if err != nil || other != layout {
			attempts[other].abandon()
		}
	}
	if err != nil {
		return nil, located{}, err
	}
	winner := attempts[layout]
	defer winner.cancel()
	if winner.download.chosen != nil {
		close(winner.download.chosen)
	}
	return winner.download, found, markAfterManifest(winner.files())
}

func startAttempt(ctx context.Context, d *download, names []string) attempt {
	ctx, cancel := context.WithCancel(ctx)
	manifest := sync.OnceValues(func() (located, error) { return readManifest(ctx, d.origin, d.req, d.folder) })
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

// compareWithUsual tells how the named files differ from those that the source gives when none are named.
// A server is not asked for that, which would cost each pinned atom a request.
func (d *download) compareWithUsual(ctx context.Context, result *Result) {
	usual := []string{guessedName}
	if _, named := d.files[guessedName]; !d.remote() {
		listed, err := d.origin.list(ctx, d.folder)
		usual, result.Partial = slices.DeleteFunc(listed, atom.IsLitter), err != nil
	} else if !named {
		usual = nil
		if result.Scheme == verify.Asset || result.Scheme == verify.Unhashed { // Any other hash shows that no file is missing.
			result.Missed = []string{guessedName}
		}
	}
	usual = slices.Compact(slices.Sorted(slices.Values(append(usual, d.manifest.Declared...))))
	result.Partial = result.Partial || !slices.Equal(usual, slices.Sorted(maps.Keys(d.files)))
}
