package fetch

import (
	"context"
	"io"

	"github.com/atomcache/atomcache/atom"
)

// located is a manifest, and where it was found.
type located struct {
	manifest *atom.Manifest
	data     []byte
	reply    reply
	folder   string
}

// Manifest fetches an atom's atom.toml alone, past any HTTP cache. A retired atom is an error.
func (s *Source) Manifest(ctx context.Context, id atom.ID) (*atom.Manifest, error) {
	found, err := s.locate(ctx, Request{ID: id, NoCache: true})
	return found.manifest, err
}

// locate says "not found" only if every layout does.
func (s *Source) locate(ctx context.Context, req Request) (located, error) {
	var telling error
	layouts := s.layouts()
	for _, layout := range layouts {
		found, err := s.readManifest(ctx, req, layout.folder(req.ID))
		if atom.KindOf(err) == atom.NotFound && len(layouts) == 1 { // shows up a wrong layout
			err = atom.Errorf(atom.NotFound, "%s/%w", found.folder, err)
		}
		switch kind := atom.KindOf(err); kind {
		case "", atom.Withdrawn:
			s.layout.Store(&layout)
			return found, err
		case atom.NotFound, atom.Inconclusive, atom.Invalid:
			if known := atom.KindOf(telling); known == "" || known == atom.NotFound || kind == atom.Invalid {
				telling = err
			}
		default:
			return located{}, err
		}
	}
	return located{}, telling
}

func (s *Source) readManifest(ctx context.Context, req Request, folder string) (found located, err error) {
	found.folder = folder
	found.data, found.reply, err = s.readSmall(ctx, req.query(folder, atom.ManifestName, atom.MaxManifestSize))
	if err == nil && found.reply.unchanged {
		err = req.Previous.read(atom.ManifestName, func(r io.Reader) (err error) {
			found.data, err = io.ReadAll(r)
			return err
		})
	}
	if err != nil {
		return found, err
	}
	if found.manifest, err = atom.ParseManifest(found.data); err != nil {
		return found, err
	}
	return found, found.manifest.Admit(req.ID)
}
