package catalog

import (
	"context"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
)

// extensions are in the order in which they are preferred as an atom's asset.
var extensions = []string{".json", ".toml", ".yaml", ".yml"}

// scan is one walk over a catalog.
type scan struct {
	ctx      context.Context
	files    fs.FS
	catalog  string
	onlySlug string // if set, other atoms are passed over
	header   func(name string) (header, error)
	readDir  func(name string) ([]fs.DirEntry, error) // The result is the caller's to change.
	found    Index
}

// Scan finds every atom. A file that cannot be read becomes the Problem of its own atom.
// If ctx ends, the result is incomplete.
func Scan(ctx context.Context, files fs.FS, catalog string) Index {
	return newScan(ctx, files, catalog).all()
}

func newScan(ctx context.Context, files fs.FS, catalog string) *scan {
	read := func(name string) (header, error) { return readHeader(files, name) }
	readDir := func(name string) ([]fs.DirEntry, error) { return fs.ReadDir(files, name) }
	return &scan{ctx: ctx, files: files, catalog: catalog, header: read, readDir: readDir, found: Index{}}
}

func (s *scan) all() Index {
	tops, err := topFolders(s.files)
	if err != nil {
		s.found.Add(Location{Problem: problem("%w", err)})
	}
	for _, top := range tops {
		entries := s.list(top)
		for _, entry := range entries {
			if entry.IsDir() {
				s.subfolder(top, entry.Name())
			}
		}
		s.looseFiles(top, top, singular(top), entries)
	}
	return s.found
}

// list leaves out litter and hidden names.
func (s *scan) list(folder string) []fs.DirEntry {
	if s.ctx.Err() != nil {
		return nil
	}
	entries, err := s.readDir(folder)
	if err != nil {
		s.found.Add(Location{Problem: problem("the folder %s cannot be read: %w", folder, withoutPath(err))})
	}
	return slices.DeleteFunc(entries, func(e fs.DirEntry) bool {
		return strings.HasPrefix(e.Name(), ".") || atom.IsLitter(e.Name())
	})
}

// subfolder looks at TOP/<name>, which is one atom, a class of loose files, or the versions of one slug.
func (s *scan) subfolder(top, name string) {
	folder, class, slug := top+"/"+name, singular(top), strings.ToLower(name)
	entries := s.list(folder)
	if main := mainFile(entries, "atom"); main != "" && !s.isAtomNamedAtom(folder+"/"+main) {
		s.add(candidate{top: top, folder: folder, class: class, slug: slug, main: main, wholeFolder: true})
	} else {
		s.looseFiles(top, folder, name, entries)
	}
	for _, entry := range entries {
		version := entry.Name()
		if _, err := atom.ParseID("c/c/s@" + version); err != nil || !entry.IsDir() {
			continue
		}
		inner := folder + "/" + version
		if main := mainFile(s.list(inner), "atom", class); main != "" {
			s.add(candidate{top: top, folder: inner, class: class, slug: slug, version: version, main: main, wholeFolder: true})
		}
	}
}

// isAtomNamedAtom keeps a loose file with the slug "atom" from making its whole class one atom.
func (s *scan) isAtomNamedAtom(name string) bool {
	h, _ := s.header(name)
	return strings.EqualFold(path.Base(h.id), "atom")
}

// looseFiles makes an atom of each file in a folder, together with its twins.
func (s *scan) looseFiles(top, folder, class string, entries []fs.DirEntry) {
	var stems []string
	twins := map[string][]string{}
	for _, name := range dataFiles(entries) {
		if twins[stem(name)] == nil {
			stems = append(stems, stem(name))
		}
		twins[stem(name)] = append(twins[stem(name)], name)
	}
	for _, name := range stems {
		files := twins[name]
		s.add(candidate{top: top, folder: folder, class: class, slug: strings.ToLower(name), main: files[0], twins: files[1:]})
	}
}

// mainFile returns the file that describes a folder's atom: its manifest, or else the preferred file with one of the stems.
func mainFile(entries []fs.DirEntry, stems ...string) string {
	names := dataFiles(entries)
	if slices.Contains(names, atom.ManifestName) {
		return atom.ManifestName
	}
	for _, wanted := range stems {
		if i := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(stem(name), wanted) }); i >= 0 {
			return names[i]
		}
	}
	return ""
}

// dataFiles returns the JSON, TOML and YAML files, in the order of their extensions.
func dataFiles(entries []fs.DirEntry) (names []string) {
	for _, extension := range extensions {
		for _, entry := range entries {
			if entry.Type().IsRegular() && strings.EqualFold(path.Ext(entry.Name()), extension) {
				names = append(names, entry.Name())
			}
		}
	}
	return names
}

func stem(name string) string { return strings.TrimSuffix(name, path.Ext(name)) }
