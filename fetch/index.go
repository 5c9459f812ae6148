package fetch

import (
	"context"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/source/catalog"
)

const (
	indexPath    = catalog.ExportPath
	maxIndexSize = catalog.MaxExportSize
)

// indexPaths returns where a server may have its index.
func (s *serverSource) indexPaths() []string {
	if layout := s.layout.get(); layout == catalog.Auto || layout == catalog.Cache {
		return []string{indexPath, s.catalog + "/" + indexPath}
	}
	return []string{indexPath}
}

func (s *serverSource) list(ctx context.Context, _ bool) (listed []catalog.Entry, failure error) {
	for _, name := range s.indexPaths() {
		data, _, err := source.ReadSmall(ctx, s.server, source.Query{Path: name, Revalidate: true, MaxSize: maxIndexSize})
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
