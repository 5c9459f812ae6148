package fetch

import (
	"cmp"
	"context"
	"io/fs"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/source/catalog"
	"github.com/atomcache/atomcache/internal/source/folder"
)

// folderSource is a folder, whose files may change at any moment.
type folderSource struct {
	folder   folder.Folder
	catalog  string
	layout   catalog.Layout // Auto stays so, since a checkout may gain an ATOMS.yml, or move its atoms.
	checkout catalog.Checkout
}

func newFolderSource(catalogName string, layout catalog.Layout, files folder.Folder) *folderSource {
	return &folderSource{folder: files, catalog: catalogName, layout: layout}
}

const maxReadings = 3

// fetch reads an atom again if its files change meanwhile, since without a hash nothing else would show a mix of two versions.
func (s *folderSource) fetch(ctx context.Context, req Request) (Result, error) {
	var earlierFiles []atom.File
	var earlierErr error
	for reading := range maxReadings {
		from := s.folder.Watched()
		result, err := s.read(ctx, from, req)
		// On some shares a file always looks changed, so two readings that end alike will do too. A failure gets every try.
		alike := reading > 0 && slices.Equal(earlierFiles, result.Content.Files) && atom.KindOf(earlierErr) == atom.KindOf(err)
		if (alike && (err == nil || reading == maxReadings-1)) || result.Unchanged || atom.KindOf(err) == atom.Unreachable {
			return result, err
		} else if changed, outage := from.Changed(ctx); outage != nil {
			return Result{}, outage
		} else if !changed {
			return result, err
		}
		earlierFiles, earlierErr = result.Content.Files, err
	}
	return Result{}, markAfterManifest(atom.Errorf(atom.Inconclusive, "its files keep changing while they are read; try again once they are written"))
}

func (s *folderSource) read(ctx context.Context, from folder.Folder, req Request) (Result, error) {
	found, err := s.find(ctx, from, req)
	if err == nil {
		return req.accept(newDownload(from, req, found.folder).run(ctx, found))
	} else if _, retired := laterVersion(req.ID, err); retired != nil && req.Exact {
		return Result{}, retired
	} else if atom.KindOf(err) != atom.NotFound {
		return Result{}, err
	}
	// A share that is not mounted would say "not found" too.
	outage := s.folder.CheckNotEmpty(ctx)
	if Doubtful(outage) && req.Previous == nil { // Nothing shows that the folder ever held the atom.
		return Result{}, atom.Errorf(atom.NotFound, "%w", outage)
	}
	return Result{}, cmp.Or(outage, err)
}

func (s *folderSource) locate(ctx context.Context, id atom.ID) (located, error) {
	return s.find(ctx, s.folder, Request{ID: id})
}

// find looks in the fixed layouts first, so that adding an ATOMS.yml changes no atom that was served before.
func (s *folderSource) find(ctx context.Context, from folder.Folder, req Request) (located, error) {
	var isCatalog bool
	err := s.folder.With(ctx, func(files fs.FS) error {
		isCatalog = catalog.HasPlainFiles(s.layout, files)
		return nil
	})
	if err != nil {
		return located{}, err
	}
	found, _, failure := firstManifest(catalog.Candidates(s.layout), func(layout catalog.Layout) (located, error) {
		return readManifest(ctx, from, req, catalog.Folder(layout, req.ID))
	})
	if !isCatalog {
		return found, failure
	}
	if kind := atom.KindOf(failure); kind != atom.NotFound && kind != atom.Invalid {
		found.inCatalog = true
		return found, failure
	}
	var entry catalog.Location
	err = s.folder.With(ctx, func(files fs.FS) (err error) {
		entry, err = s.checkout.Find(ctx, files, req.ID)
		return err
	})
	if err != nil {
		return located{}, moreTelling(err, failure)
	}
	entry.InCatalog = true
	return manifestAt(ctx, from, req, entry)
}

func (s *folderSource) list(ctx context.Context, describe bool) (listed []catalog.Entry, err error) {
	err = s.folder.With(ctx, func(files fs.FS) error {
		found := catalog.Finder{Catalog: s.catalog, Layout: s.layout, Checkout: &s.checkout}.Find(ctx, files)
		if !describe {
			files = nil
		}
		if listed = found.Entries(files); ctx.Err() != nil {
			return atom.Errorf(atom.Unreachable, "%w", ctx.Err())
		}
		return nil
	})
	if err == nil && len(listed) == 0 {
		err = s.folder.CheckNotEmpty(ctx)
	}
	return listed, err
}

func (s *folderSource) omissions() []catalog.Finding { return s.checkout.Omissions() }

func (s *folderSource) readFile(ctx context.Context, q source.Query) ([]byte, error) {
	data, _, err := source.ReadSmall(ctx, s.folder, q)
	return data, err
}
