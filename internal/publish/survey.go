package publish

import (
	"cmp"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/source"
)

// surveyed is a folder that was meant to be an atom.
type surveyed struct {
	dir      string
	folder   *folder // nil if the manifest cannot be read
	catalog  catalog // zero if the folder does not fit the ID
	problems Problems
}

// catalog is a folder that a source can name.
type catalog struct {
	top, name string
	layout    fetch.Layout
}

// survey finds the atoms below dir, and compares them.
func survey(dir string) ([]surveyed, error) {
	atoms, err := findAtoms(dir)
	if err != nil {
		return nil, notACatalog(dir, err)
	} else if len(atoms) == 0 {
		return nil, atom.Errorf(atom.Usage,
			"there is no %s in or below %s; name the folder of an atom or a catalog", atom.ManifestName, dir)
	}
	return compareAtoms(atoms), nil
}

func notACatalog(dir string, cause error) error {
	return atom.Errorf(atom.Usage, "%s: %w; name the folder of an atom or a catalog", dir, source.WithoutPath(cause))
}

// compareAtoms reads their manifests, and checks that one source would find each atom, and only once.
func compareAtoms(atoms []surveyed) []surveyed {
	first := map[atom.ID]string{}
	for i := range atoms {
		a := &atoms[i]
		if a.read(); a.folder == nil {
			continue
		}
		id := a.folder.manifest.ID
		if other, taken := first[id]; taken {
			a.problems.addf(filepath.Join(a.dir, atom.ManifestName),
				"duplicate ID: %s is also in %s; keep one, or change its id or version", id, other)
		}
		first[id] = cmp.Or(first[id], a.dir)
	}
	catalogs := catalogsOf(atoms)
	for i := range atoms {
		atoms[i].compare(catalogs)
	}
	return atoms
}

func findAtoms(dir string) (atoms []surveyed, err error) {
	tree := os.DirFS(dir)
	err = fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		a := surveyed{dir: filepath.Join(dir, name)}
		_, unversioned := atom.ParseID("catalog/class/" + entry.Name())
		switch {
		case entry.Type()&fs.ModeSymlink != 0 && unversioned == nil:
			a.problems.addf(a.dir, "it is a symbolic link, which many servers do not follow; put the folder itself there")
			atoms = append(atoms, a)
		case !entry.IsDir():
		case name != "." && isForeign(name):
			return fs.SkipDir
		case hasManifest(tree, name) || (unversioned == nil && name != "."):
			atoms = append(atoms, a)
			return fs.SkipDir
		}
		return nil
	})
	return atoms, err
}

// isForeign reports whether a folder is another tool's.
func isForeign(name string) bool { return isHidden(name) || path.Base(name) == "node_modules" }

// hasManifest also takes another letter case, so that the mistake is reported.
func hasManifest(tree fs.FS, dir string) bool {
	entries, _ := fs.ReadDir(tree, dir) // The walk reports a folder that cannot be read.
	return slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return strings.EqualFold(e.Name(), atom.ManifestName) })
}

func (a *surveyed) read() {
	if len(a.problems) > 0 {
		return
	}
	manifest := filepath.Join(a.dir, atom.ManifestName)
	if _, err := os.Lstat(manifest); os.IsNotExist(err) {
		a.problems.addf(manifest, "it is missing; add it under exactly this name, or remove the folder")
		return
	}
	f, err := openManifest(a.dir)
	if err == nil {
		a.folder = f
		a.catalog, err = f.place()
	}
	a.problems.add(manifest, err)
}

// compare reports an atom that the source of its neighbours would not give.
func (a *surveyed) compare(catalogs []catalog) {
	i := slices.IndexFunc(catalogs, func(c catalog) bool { return within(a.catalog.top, c.top) })
	if i < 0 {
		return
	}
	manifest := filepath.Join(a.dir, atom.ManifestName)
	switch c := catalogs[i]; {
	case a.catalog.top != c.top || a.catalog.layout != c.layout:
		a.problems.addf(manifest,
			"the other atoms are in the %s layout below %s, so readers miss this one; move it beside them",
			c.layout, shortPath(c.top))
	case a.catalog.name != c.name:
		a.problems.addf(manifest,
			"its id names the catalog %s, but the other atoms are of %s; correct it", a.catalog.name, c.name)
	}
}

// catalogsOf returns the catalogs that do not lie in one another. Where atoms disagree, the majority decides.
func catalogsOf(atoms []surveyed) (catalogs []catalog) {
	votes := map[catalog]int{}
	var candidates []catalog
	for _, a := range atoms {
		if votes[a.catalog]++; votes[a.catalog] == 1 && a.catalog.top != "" {
			candidates = append(candidates, a.catalog)
		}
	}
	slices.SortStableFunc(candidates, func(a, b catalog) int { return cmp.Or(len(a.top)-len(b.top), votes[b]-votes[a]) })
	for _, candidate := range candidates {
		if !slices.ContainsFunc(catalogs, func(c catalog) bool { return within(candidate.top, c.top) }) {
			catalogs = append(catalogs, candidate)
		}
	}
	return catalogs
}

func within(name, dir string) bool {
	relative, err := filepath.Rel(dir, name)
	return err == nil && filepath.IsLocal(relative)
}

// place returns the catalog that the atom is in.
func (f *folder) place() (catalog, error) {
	id := f.manifest.ID
	top, layout, ok := fetch.Place(realPath(f.dir), id)
	if !ok {
		return catalog{}, atom.Errorf(atom.Invalid,
			"the ID %s does not fit the folder, so no reader finds the atom; move it to %s in the catalog, or correct id and version",
			id, path.Join(id.Class, id.Name()))
	}
	return catalog{top: top, name: id.Catalog, layout: layout}, nil
}

// realPath is absolute and, where the file exists, free of links.
func realPath(name string) string {
	if absolute, err := filepath.Abs(name); err == nil {
		name = absolute
	}
	if resolved, err := filepath.EvalSymlinks(name); err == nil {
		return resolved
	}
	return name
}

// shortPath undoes realPath for a file below the working directory.
func shortPath(name string) string {
	if relative, err := filepath.Rel(realPath("."), name); err == nil && filepath.IsLocal(relative) {
		return relative
	}
	return name
}
