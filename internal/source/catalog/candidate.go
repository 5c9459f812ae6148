package catalog

import (
	"cmp"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
)

// candidate is a file that may describe an atom, with what its path says.
type candidate struct {
	top, folder          string
	class, slug, version string // version is "" unless the path has one
	main                 string
	twins                []string
	wholeFolder          bool
	yields               bool // It gets its ID only if no other atom has that.
}

func (c candidate) path() string { return c.folder + "/" + c.main }

func (c candidate) hasManifest() bool { return c.wholeFolder && c.main == atom.ManifestName }

// add finds the atom that a candidate's path names, and another if its id has another slug.
func (s *scan) add(c candidate) {
	if s.ctx.Err() != nil || s.skips(c.slug) {
		return
	}
	h, err := s.header(c.path())
	c.yields = c.yields || h.needsYAML4
	id := atom.ID{Catalog: s.catalog, Class: c.class, Slug: c.slug, Version: cmp.Or(c.version, h.version)}
	class, slug := h.name(s.catalog)
	if slug == c.slug {
		id.Class = class
	}
	for _, twin := range c.twins {
		if other, _ := s.header(c.folder + "/" + twin); other.version != "" && other.version != h.version {
			s.stray(id, Omission, c.folder+"/"+twin, "its version %q is ignored, since readers go by %s; make them agree, or rename one", other.version, c.main)
		}
	}
	severity := Omission
	if strings.HasPrefix(c.main, "_") || (err == nil && !h.likeAnAtom && !c.wholeFolder) { // such as a template or an index
		severity = Doubt
	}
	switch {
	case strings.Contains(id.Class, "@"): // The file belongs to the atom that its folder is.
		return
	case err == nil && id.Version == "":
		s.stray(id, severity, c.path(), `it has no version as text, so it is no atom; give it one such as "1.0.0"`)
		return
	case !validSlug(id.Slug):
		s.stray(id, severity, c.path(), "%q cannot be a slug; rename it, with letters, digits, hyphens and dots alone", id.Slug)
	case !atom.ValidName(id.Class):
		s.stray(id, severity, c.path(), "%q cannot be a class; rename the folder, with lower-case letters, digits and hyphens alone", id.Class)
	default:
		s.place(c, id, h, err)
	}
	if id.Class, id.Slug, c.yields = class, slug, true; validSlug(slug) && slug != c.slug && !c.hasManifest() {
		s.place(c, id, h, err)
	}
}

// place makes a candidate the atom id. err is why its header could not be read.
func (s *scan) place(c candidate, id atom.ID, h header, err error) {
	if _, invalid := atom.ParseID("c/c/" + id.Name()); invalid != nil {
		err = cmp.Or(err, fmt.Errorf("write the version %q as SemVer, such as 1.0.0", id.Version))
		id.Version = ""
	}
	found := Location{ID: id, Folder: c.folder, origin: c}
	if err == nil {
		found, err = s.describe(found, c, h)
	}
	if err != nil {
		found = Location{ID: id, Folder: c.folder, Problem: problem("%s: %w", c.path(), err), origin: c}
		s.found.note(id, Omission, c.path(), "%w", err)
	}
	if s.taken[c.path()] = true; c.wholeFolder {
		s.taken[c.folder] = true
	}
	if c.yields {
		s.yielding = append(s.yielding, found)
	} else {
		s.found.add(found)
	}
}

// describe adds an atom's lifecycle and files.
func (s *scan) describe(a Location, c candidate, h header) (_ Location, err error) {
	names := append([]string{c.main}, c.twins...)
	if c.wholeFolder {
		names, err = s.found.filesBelow(s.files, a)
	}
	if c.hasManifest() {
		a.Lifecycle, err = lifecycleIn(s.files, a)
		return a, err
	} else if err != nil {
		return a, err
	}
	if slices.Contains(names, atom.ManifestName) {
		return a, fmt.Errorf("a generated %s would replace the file of that name; give the atom a folder", atom.ManifestName)
	}
	if err := atom.CheckFileNames(slices.Concat(names, []string{atom.ManifestName})); err != nil {
		return a, err
	}
	if _, err := atom.ManifestLifecycle(cmp.Or(h.lifecycle, string(atom.Draft)), false); err != nil {
		s.found.note(a.ID, Mistake, c.path(), "readers take it for a draft: %w", err)
	} else if h.hasLifecycle && h.lifecycle == "" {
		s.found.note(a.ID, Doubt, c.path(), `readers take it for a draft, since its lifecycle is not one word, such as "retired"`)
	}
	if h.version != "" && h.version != a.ID.Version {
		s.found.note(a.ID, Mistake, c.path(), "its version is %q, but readers go by the folder's, %s; make them agree", h.version, a.ID.Version)
	}
	slices.Sort(names)
	if a.Lifecycle, a.Asset, a.about = h.stage(), c.main, &h.about; a.Lifecycle != atom.Draft {
		a.SupersededBy = h.supersededBy
	}
	a.Others = slices.DeleteFunc(names, func(name string) bool { return name == c.main })
	return a, nil
}

// filesBelow returns the files in an atom's folder, and notes the links.
func (c *Contents) filesBelow(files fs.FS, a Location) (names []string, err error) {
	err = fs.WalkDir(files, a.Folder, func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return source.WithoutPath(err)
		case len(names) > atom.MaxFiles:
			return fs.SkipAll // That is enough to refuse the atom.
		case entry.IsDir() && atom.IsLitter(entry.Name()):
			return fs.SkipDir
		case atom.IsLitter(entry.Name()):
		case entry.Type().IsRegular():
			names = append(names, strings.TrimPrefix(name, a.Folder+"/"))
		case isLink(entry):
			c.note(a.ID, Omission, name, linkCause)
		}
		return nil
	})
	return names, err
}

func isLink(entry fs.DirEntry) bool { return entry.Type()&fs.ModeSymlink != 0 }

// lifecycleIn reads the atom.toml in an atom's folder, which must be for that atom.
func lifecycleIn(files fs.FS, a Location) (atom.Lifecycle, error) {
	name := a.Folder + "/" + atom.ManifestName
	if info, err := fs.Lstat(files, name); err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is a link, or no regular file; put the file itself there", atom.ManifestName)
	}
	text, err := readText(files, name, atom.MaxManifestSize)
	if err != nil {
		return "", err
	}
	manifest, err := atom.ParseManifest([]byte(text))
	if err != nil {
		return "", err
	} else if manifest.ID != a.ID {
		return "", manifest.Admit(a.ID)
	}
	return manifest.Lifecycle, nil
}
