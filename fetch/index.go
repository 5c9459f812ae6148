package fetch

import (
	"context"
	"encoding/json"
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/source/catalog"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

const (
	indexPath       = "exports/catalog.json"
	maxIndexSize    = 64 << 20
	maxIndexEntries = 1_000_000
)

// indexPaths returns where a server may have its index.
func (s *serverSource) indexPaths() []string {
	if layout := s.layout.get(); layout == catalog.Auto || layout == catalog.Cache {
		return []string{indexPath, s.catalog + "/" + indexPath}
	}
	return []string{indexPath}
}

func (s *serverSource) list(ctx context.Context) (listed []Listed, failure error) {
	for _, name := range s.indexPaths() {
		data, _, err := source.ReadSmall(ctx, s.server, source.Query{Path: name, Revalidate: true, MaxSize: maxIndexSize})
		switch err = source.AboutOptional(err); atom.KindOf(err) {
		case "":
			listed, err = parseIndex(s.catalog, data)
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

// parseIndex passes over entries that name no atom. It holds one at a time, since "{}" is far shorter than its struct.
func parseIndex(catalog string, data []byte) (listed []Listed, err error) {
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
		var entry struct {
			Class, Slug, File string
			Lifecycle         json.RawMessage // Other tools may give it another type, which must not fail the index.
		}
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
			lifecycle, _ := atom.ParseLifecycle(strings.Trim(string(entry.Lifecycle), `"`))
			listed = append(listed, Listed{id, lifecycle})
		}
	}
	if _, err := entries.Token(); err != nil {
		return nil, malformed(err)
	}
	slices.SortStableFunc(listed, func(a, b Listed) int { return a.ID.Compare(b.ID) })
	return slices.CompactFunc(listed, func(a, b Listed) bool { return a.ID == b.ID }), nil
}
