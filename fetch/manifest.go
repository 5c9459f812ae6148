package fetch

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/catalog"
)

// located is a manifest, and where it was found.
type located struct {
	manifest  *atom.Manifest
	data      []byte
	reply     reply
	folder    string
	generated bool // the source has no manifest, so this one declares all the files
	inCatalog bool // the source has the catalog layout
}

// Manifest fetches an atom's atom.toml alone, past any HTTP cache. A retired atom is an error.
func (s *Source) Manifest(ctx context.Context, id atom.ID) (manifest *atom.Manifest, err error) {
	switch {
	case s.isZero():
		return nil, errZeroSource
	case s.HasSnapshots():
		manifest, err = s.manifestFromSnapshot(ctx, id)
	default:
		var found located
		found, err = s.locate(ctx, Request{ID: id, NoCache: true})
		manifest = found.manifest
	}
	if later, retired := laterVersion(id, err); later != nil {
		return later, retired
	}
	return manifest, err
}

// laterVersion is for a plain file whose version was raised in place, and which was then deprecated or retired.
// That covers its earlier versions, which have no file left to say so. It returns nil unless notFound tells of that.
func laterVersion(id atom.ID, notFound error) (_ *atom.Manifest, retired error) {
	raised, ok := errors.AsType[catalog.Raised](notFound)
	if !ok || (raised.Lifecycle != atom.Retired && !raised.Lifecycle.Superseded()) {
		return nil, nil
	}
	manifest := &atom.Manifest{ID: id, Lifecycle: raised.Lifecycle}
	return manifest, manifest.Admit(id)
}

// locate asks for the manifest in one layout after another.
func (s *Source) locate(ctx context.Context, req Request) (located, error) {
	if folder, local := s.origin.(folderOrigin); local {
		return s.locateInFolder(ctx, folder, req)
	}
	defer s.layout.takeTurn(ctx)()
	found, layout, err := firstManifest(s.layouts(), func(layout Layout) (located, error) {
		return readManifest(ctx, s.origin, req, layout.folder(req.ID))
	})
	s.layout.remember(layout)
	return found, err
}

// firstManifest returns the first layout that gives a valid manifest, or "". It says "not found" only if every layout does.
func firstManifest(layouts []Layout, read func(Layout) (located, error)) (located, Layout, error) {
	var failure error
	for _, layout := range layouts {
		found, err := read(layout)
		kind := atom.KindOf(err)
		switch {
		case kind == "" || kind == atom.Withdrawn:
			return found, layout, err
		case kind == atom.NotFound && len(layouts) == 1: // The path helps the user to see a wrong layout.
			return located{}, "", atom.Errorf(atom.NotFound, "%s/%w", found.folder, err)
		case kind == atom.NotFound, kind == atom.Inconclusive, kind == atom.Invalid, errors.Is(err, errInternal):
			failure = moreTelling(failure, err)
		default:
			return located{}, "", err
		}
	}
	return located{}, "", failure
}

// moreTelling picks between the answers for two places where a file might have been. The first may be nil.
func moreTelling(first, second error) error {
	ascending := []atom.Kind{"", atom.NotFound, atom.Inconclusive, atom.Unreachable, atom.Invalid}
	if slices.Index(ascending, atom.KindOf(second)) > slices.Index(ascending, atom.KindOf(first)) {
		return second
	}
	return first
}

func readManifest(ctx context.Context, from origin, req Request, folder string) (found located, err error) {
	found.folder = folder
	found.data, found.reply, err = readSmall(ctx, from, req.query(folder, atom.ManifestName, atom.MaxManifestSize))
	if err == nil && found.reply.unchanged {
		err = req.Previous.read(atom.ManifestName, func(r io.Reader) (err error) {
			found.data, err = io.ReadAll(r)
			return err
		})
	}
	if err != nil {
		return found, err
	}
	return found.parsed(req.ID)
}

func (l located) parsed(id atom.ID) (_ located, err error) {
	if len(bytes.Trim(l.data, "\ufeff\x00 \t\r\n")) == 0 {
		return l, atom.Errorf(atom.Invalid,
			"%s: key id: is missing, as the file is empty; the source may be halfway through an update", atom.ManifestName)
	}
	if l.manifest, err = atom.ParseManifest(l.data); err != nil {
		return l, err
	}
	return l, l.manifest.Admit(id)
}
