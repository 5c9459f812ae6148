package fetch

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/tomlfile"
)

const (
	indexPath       = "exports/catalog.json"
	maxIndexSize    = 64 << 20
	maxIndexEntries = 1_000_000
)

// Index returns what the source publishes, sorted. It fetches no atom.
// A server without an index gives an error of the kind atom.NotFound.
func (s *Source) Index(ctx context.Context) (ids []atom.ID, err error) {
	if folder, local := s.origin.(folderOrigin); local {
		err = folder.with(func(files fs.FS) error {
			ids = s.scanFolders(files)
			return nil
		})
	} else {
		ids, err = s.readIndex(ctx)
	}
	slices.SortFunc(ids, atom.ID.Compare)
	return slices.Compact(ids), err
}

// Listed is an atom that a source publishes.
type Listed struct {
	ID        atom.ID
	Lifecycle atom.Lifecycle // "" if the source does not tell
}

// List is Index with each atom's lifecycle.
func (s *Source) List(ctx context.Context) ([]Listed, error) {
	ids, err := s.Index(ctx)
	listed := make([]Listed, len(ids))
	for i, id := range ids {
		listed[i].ID = id
	}
	return listed, err
}

func (s *Source) scanFolders(files fs.FS) (ids []atom.ID) {
	for _, layout := range s.layouts() {
		pattern := layout.folder(atom.ID{Catalog: s.catalog, Class: "*", Slug: "*", Version: "*"})
		manifests, _ := fs.Glob(files, pattern+"/"+atom.ManifestName) // fails only for a bad pattern
		for _, manifest := range manifests {
			if id, err := layout.id(s.catalog, path.Dir(manifest)); err == nil {
				ids = append(ids, id)
			}
		}
		if len(ids) > 0 {
			break
		}
	}
	return ids
}

func (s *Source) readIndex(ctx context.Context) ([]atom.ID, error) {
	data, _, err := s.readSmall(ctx, query{path: indexPath, maxSize: maxIndexSize})
	if atom.KindOf(err) == atom.NotFound && slices.Contains(s.layouts(), Cache) {
		data, _, err = s.readSmall(ctx, query{path: s.catalog + "/" + indexPath, maxSize: maxIndexSize})
	}
	if err != nil {
		return nil, err
	}
	return parseIndex(s.catalog, data)
}

// parseIndex passes over entries that name no atom. It holds one at a time, since "{}" is far shorter than its struct.
func parseIndex(catalog string, data []byte) (ids []atom.ID, err error) {
	malformed := func(cause error) error {
		return atom.Errorf(atom.Invalid, "%s is not an array of {class, slug, file}: %w", indexPath, cause)
	}
	text, err := tomlfile.Text(data)
	if err != nil {
		return nil, malformed(err)
	}
	entries := json.NewDecoder(strings.NewReader(text))
	if opening, _ := entries.Token(); opening != json.Delim('[') {
		return nil, malformed(errors.New("it does not start with ["))
	}
	for count := 0; entries.More(); count++ {
		var entry struct{ Class, Slug, File string }
		if err := entries.Decode(&entry); err != nil {
			return nil, malformed(err)
		} else if count == maxIndexEntries {
			return nil, atom.Errorf(atom.OverLimit, "%s is over the limit of %d entries", indexPath, maxIndexEntries)
		} else if !atom.ValidName(entry.Class) {
			continue
		}
		if !strings.Contains(entry.Slug, "@") {
			entry.Slug = path.Base(path.Dir(entry.File))
		}
		if id, err := atom.ParseID(catalog + "/" + entry.Class + "/" + entry.Slug); err == nil {
			ids = append(ids, id)
		}
	}
	if _, err := entries.Token(); err != nil {
		return nil, malformed(err)
	}
	return ids, nil
}
