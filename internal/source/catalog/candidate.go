package catalog

import (
	"cmp"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/printable"
)

const maxProblemSize = 400

// candidate is a file that may describe an atom, with what its path says.
type candidate struct {
	top, folder          string
	class, slug, version string // version is "" unless the path has one
	main                 string
	twins                []string
	wholeFolder          bool
}

func problem(format string, args ...any) string {
	return printable.Clip(fmt.Errorf(format, args...).Error(), maxProblemSize)
}

func (s *scan) add(c candidate) {
	if _, err := atom.ParseID("c/c/" + c.slug + "@0.0.0"); err != nil || s.ctx.Err() != nil {
		return
	}
	if s.onlySlug != "" && c.slug != s.onlySlug {
		return
	}
	name := c.folder + "/" + c.main
	h, err := s.header(name)
	id := atom.ID{
		Catalog: s.catalog, Class: cmp.Or(h.class(s.catalog, c.slug), c.class),
		Slug: c.slug, Version: cmp.Or(c.version, h.version),
	}
	if !atom.ValidName(id.Class) || (err == nil && id.Version == "") {
		return
	}
	if _, invalid := atom.ParseID("c/c/" + id.Name()); invalid != nil {
		err = cmp.Or(err, fmt.Errorf("write the version %q as SemVer, such as 1.0.0", id.Version))
		id.Version = ""
	}
	found := Location{ID: id, Folder: c.folder, top: c.top}
	if err == nil {
		found, err = s.describe(found, c, h)
	}
	if err != nil {
		found = Location{ID: id, Folder: c.folder, Problem: problem("%s: %w", name, err)}
	}
	s.found.Add(found)
}

// describe adds an atom's lifecycle and files.
func (s *scan) describe(a Location, c candidate, h header) (_ Location, err error) {
	if c.wholeFolder && c.main == atom.ManifestName {
		manifest, err := ReadManifest(s.files, c.folder)
		if err == nil {
			a.Lifecycle = manifest.Lifecycle
		}
		return a, err
	}
	names := append([]string{c.main}, c.twins...)
	if c.wholeFolder {
		if names, err = s.filesBelow(c.folder); err != nil {
			return a, err
		}
	}
	if slices.Contains(names, atom.ManifestName) {
		return a, fmt.Errorf("a generated %s would replace the file of that name; give the atom a folder", atom.ManifestName)
	}
	if err := atom.CheckFileNames(slices.Concat(names, []string{atom.ManifestName})); err != nil {
		return a, err
	}
	slices.Sort(names)
	a.Lifecycle, a.Asset = h.stage(), c.main
	a.Others = slices.DeleteFunc(names, func(name string) bool { return name == c.main })
	return a, nil
}

func (s *scan) filesBelow(folder string) (names []string, err error) {
	err = fs.WalkDir(s.files, folder, func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return withoutPath(err)
		case len(names) > atom.MaxFiles:
			return fs.SkipAll // That is enough to refuse the atom.
		case entry.IsDir() && atom.IsLitter(entry.Name()):
			return fs.SkipDir
		case entry.Type().IsRegular() && !atom.IsLitter(entry.Name()):
			names = append(names, strings.TrimPrefix(name, folder+"/"))
		}
		return nil
	})
	return names, err
}

// ReadManifest parses the atom.toml in a folder.
func ReadManifest(files fs.FS, folder string) (*atom.Manifest, error) {
	name := folder + "/" + atom.ManifestName
	if info, err := fs.Lstat(files, name); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is no regular file", atom.ManifestName)
	}
	text, err := readText(files, name, atom.MaxManifestSize)
	if err != nil {
		return nil, err
	}
	return atom.ParseManifest([]byte(text))
}
