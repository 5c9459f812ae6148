package fetch

import (
	"context"
	"io/fs"
	"path"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/catalog"
)

// hasCatalogLayout reports whether a source that can be listed uses the catalog layout.
func (s *Source) hasCatalogLayout(files fs.FS) bool {
	if known := s.layout.known.Load(); known != nil {
		return *known == Catalog
	}
	return catalog.Present(files)
}

func (s *Source) scanSnapshot(ctx context.Context, files fs.FS) catalog.Index {
	return s.scan(ctx, files, catalog.Scan)
}

// scan finds the atoms in a folder or an archive. Those with a manifest in a fixed layout come first.
func (s *Source) scan(
	ctx context.Context, files fs.FS, scanCatalog func(context.Context, fs.FS, string) catalog.Index,
) catalog.Index {
	index, isCatalog := catalog.Index{}, s.hasCatalogLayout(files)
	add := func(entry catalog.Location) {
		entry.InCatalog = isCatalog
		index.Add(entry)
	}
	var broken []catalog.Location
	for _, layout := range s.layouts() {
		sound, unsound := layout.scan(ctx, files, s.catalog)
		for _, entry := range sound {
			add(entry)
		}
		if broken = append(broken, unsound...); len(sound) > 0 && !isCatalog {
			break
		}
	}
	claimed := map[string]bool{}
	if isCatalog {
		for _, sameSlug := range scanCatalog(ctx, files, s.catalog) {
			for _, entry := range sameSlug {
				add(entry)
				claimed[entry.Folder] = true
			}
		}
	}
	// palettes/nord/1.0.0 looks like a broken atom of the class "palettes", until the catalog layout claims it.
	for _, entry := range broken {
		if !claimed[entry.Folder] {
			add(entry)
		}
	}
	return index
}

// scan returns the atoms in a fixed layout, apart from those whose manifest is invalid or has another ID.
func (l Layout) scan(ctx context.Context, files fs.FS, catalogName string) (sound, unsound []catalog.Location) {
	pattern := l.folder(atom.ID{Catalog: catalogName, Class: "*", Slug: "*", Version: "*"})
	manifests, _ := fs.Glob(files, pattern+"/"+atom.ManifestName) // It fails only for a bad pattern.
	for _, name := range manifests {
		id, err := l.id(catalogName, path.Dir(name))
		if err != nil || ctx.Err() != nil {
			continue
		}
		entry := catalog.Location{ID: id, Folder: path.Dir(name)}
		if manifest, err := catalog.ReadManifest(files, entry.Folder); err == nil && manifest.ID == id {
			entry.Lifecycle = manifest.Lifecycle
			sound = append(sound, entry)
		} else {
			unsound = append(unsound, entry)
		}
	}
	return sound, unsound
}

func listedIn(index catalog.Index) (listed []Listed) {
	for _, entry := range index.Atoms() {
		listed = append(listed, Listed{entry.ID, entry.Lifecycle})
	}
	return listed
}

func (s *Source) listFolder(ctx context.Context, folder folderOrigin) (listed []Listed, err error) {
	err = folder.with(ctx, func(files fs.FS) error {
		listed = listedIn(s.scan(ctx, files, s.checkout.Scan))
		if ctx.Err() != nil {
			return atom.Errorf(atom.Unreachable, "%w", ctx.Err())
		}
		return nil
	})
	if err == nil && len(listed) == 0 {
		err = folder.checkNotEmpty(ctx)
	}
	return listed, err
}

// locateInFolder looks in the fixed layouts first, so that adding an ATOMS.yml changes no atom that was served before.
func (s *Source) locateInFolder(ctx context.Context, folder folderOrigin, req Request) (located, error) {
	isCatalog := false
	if known := s.layout.known.Load(); known == nil || *known == Catalog {
		err := folder.with(ctx, func(files fs.FS) error {
			isCatalog = s.hasCatalogLayout(files)
			return nil
		})
		if err != nil {
			return located{}, err
		}
	}
	found, layout, failure := firstManifest(s.layouts(), func(layout Layout) (located, error) {
		return readManifest(ctx, folder, req, layout.folder(req.ID))
	})
	if !isCatalog {
		s.layout.remember(layout)
		return found, failure
	}
	if kind := atom.KindOf(failure); kind != atom.NotFound && kind != atom.Invalid {
		found.inCatalog = true
		return found, failure
	}
	var entry catalog.Location
	err := folder.with(ctx, func(files fs.FS) (err error) {
		entry, err = s.checkout.Find(ctx, files, req.ID)
		return err
	})
	if err != nil {
		return located{}, moreTelling(err, failure)
	}
	entry.InCatalog = true
	return manifestOf(ctx, folder, req, entry)
}

// manifestOf reads or generates the manifest of an atom that a scan has found.
func manifestOf(ctx context.Context, from origin, req Request, entry catalog.Location) (located, error) {
	if generated := entry.Manifest(); generated != nil {
		return located{data: generated, folder: entry.Folder, generated: true, inCatalog: true}.parsed(req.ID)
	}
	found, err := readManifest(ctx, from, req, entry.Folder)
	found.inCatalog = entry.InCatalog
	return found, err
}
