package fetch

import (
	"io/fs"
	"path"
	"path/filepath"
	"strings"

	"github.com/atomcache/atomcache/atom"
)

// catalogLayouts leaves out Cache, which is Flat below the catalog's own folder.
var catalogLayouts = []Layout{Site, Repo, Flat}

// Place returns the top folder and the layout of the catalog in which a source finds id at dir, an absolute path.
// It reports false if no source would look for that atom there.
func Place(dir string, id atom.ID) (top string, layout Layout, ok bool) {
	for _, layout := range catalogLayouts {
		if top, ok := strings.CutSuffix(dir, "/"+layout.folder(id)); ok {
			return filepath.Clean(top + "/"), layout, true
		}
	}
	return "", "", false
}

// Folders returns the folders below a catalog's top that hold a manifest, each with the ID that its path stands for.
func Folders(top fs.FS, catalog string) map[string]atom.ID {
	folders := map[string]atom.ID{}
	for _, layout := range catalogLayouts {
		pattern := layout.folder(atom.ID{Class: "*", Slug: "*", Version: "*"})
		manifests, _ := fs.Glob(top, pattern+"/"+atom.ManifestName) // It fails only for a bad pattern.
		for _, manifest := range manifests {
			if id, err := layout.id(catalog, path.Dir(manifest)); err == nil {
				folders[path.Dir(manifest)] = id
			}
		}
	}
	return folders
}
