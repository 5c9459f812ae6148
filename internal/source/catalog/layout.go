package catalog

import (
	"context"
	"io/fs"
	"path"
	"strings"

	"github.com/atomcache/atomcache/atom"
)

// Layout says where a source keeps an atom's folder.
type Layout string

// The layouts. See package fetch.
const (
	Auto    Layout = "auto"
	Site    Layout = "site"
	Repo    Layout = "repo"
	Flat    Layout = "flat"
	Cache   Layout = "cache"
	Catalog Layout = "catalog"
)

// FixedLayouts are those in which an atom's ID gives its folder.
var FixedLayouts = []Layout{Site, Repo, Flat, Cache}

// Candidates returns the fixed layouts in which a source with this layout may have an atom.
func Candidates(l Layout) []Layout {
	if l == Auto || l == Catalog {
		return FixedLayouts
	}
	return []Layout{l}
}

// Folder returns where a fixed layout has an atom.
func Folder(l Layout, id atom.ID) string {
	switch l {
	case Site:
		return id.Class + "/" + id.Slug + "/" + id.Version
	case Repo:
		return "compositions/" + id.Class + "/" + id.Name()
	case Flat:
		return id.Class + "/" + id.Name()
	default:
		return id.String()
	}
}

// Folders returns those in a fixed layout that hold a manifest, each with the ID that its path stands for.
func Folders(l Layout, files fs.FS, catalog string) (found []Location) {
	pattern := Folder(l, atom.ID{Catalog: catalog, Class: "*", Slug: "*", Version: "*"})
	manifests, _ := fs.Glob(files, pattern+"/"+atom.ManifestName) // It fails only for a bad pattern.
	for _, name := range manifests {
		parts := strings.Split(path.Dir(name), "/")
		if l == Site {
			parts = []string{parts[0], parts[1] + "@" + parts[2]}
		}
		if id, err := atom.ParseID(catalog + "/" + strings.Join(parts[len(parts)-2:], "/")); err == nil {
			found = append(found, Location{ID: id, Folder: path.Dir(name)})
		}
	}
	return found
}

// HasPlainFiles reports whether a source that can be listed, and has this layout, is to be searched for plain files.
func HasPlainFiles(l Layout, files fs.FS) bool { return l == Catalog || (l == Auto && Present(files)) }

// Finder finds all the atoms of one catalog, in a folder or an archive.
type Finder struct {
	Catalog  string
	Layout   Layout
	Checkout *Checkout // It may be nil.
}

// Find gives first place to the atoms that have a manifest in a fixed layout. If ctx ends, the result is incomplete.
func (f Finder) Find(ctx context.Context, files fs.FS) Index {
	index, isCatalog := Index{}, HasPlainFiles(f.Layout, files)
	add := func(entry Location) {
		entry.InCatalog = isCatalog
		index.Add(entry)
	}
	var broken []Location // Their manifest is invalid, or has another ID.
	for _, layout := range Candidates(f.Layout) {
		for _, entry := range Folders(layout, files, f.Catalog) {
			if ctx.Err() != nil {
				return index
			} else if manifest, err := ReadManifest(files, entry.Folder); err == nil && manifest.ID == entry.ID {
				entry.Lifecycle = manifest.Lifecycle
				add(entry)
			} else {
				broken = append(broken, entry)
			}
		}
		if len(index) > 0 && !isCatalog {
			break
		}
	}
	claimed := map[string]bool{}
	if isCatalog {
		for _, sameSlug := range f.plainFiles(ctx, files) {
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

func (f Finder) plainFiles(ctx context.Context, files fs.FS) Index {
	if f.Checkout != nil {
		return f.Checkout.Scan(ctx, files, f.Catalog)
	}
	return Scan(ctx, files, f.Catalog)
}
