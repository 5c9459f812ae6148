package fetch

import (
	"context"
	"encoding/json"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/tomlfile"
)

const (
	indexPath    = "exports/catalog.json"
	maxIndexSize = 64 << 20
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

// parseIndex passes over entries that name no atom.
func parseIndex(catalog string, data []byte) ([]atom.ID, error) {
	var entries []struct{ Class, Slug, File string }
	text, err := tomlfile.Text(data)
	if err == nil {
		err = json.Unmarshal([]byte(text), &entries)
	}
	if err != nil {
		return nil, atom.Errorf(atom.Invalid, "%s is not an array of {class, slug, file}: %w", indexPath, err)
	}
	var ids []atom.ID
	for _, entry := range entries {
		if !strings.Contains(entry.Slug, "@") {
			entry.Slug = path.Base(path.Dir(entry.File))
		}
		if id, err := atom.ParseID(catalog + "/" + entry.Class + "/" + entry.Slug); err == nil {
			ids = append(ids, id)
		}
	}
	return ids, nil
}
