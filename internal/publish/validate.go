package publish

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	scanner "github.com/atomcache/atomcache/internal/source/catalog"
	"github.com/atomcache/atomcache/internal/source/reference"
	"github.com/atomcache/atomcache/verify"
)

// Checked is the verdict on one atom.
type Checked struct {
	ID       string   `json:"id"` // empty if the manifest cannot be read
	Path     string   `json:"path"`
	Valid    bool     `json:"valid"`
	Problems Problems `json:"errors"`
}

// Report is what a Validation found below one path.
type Report struct {
	Atoms    []Checked
	Problems Problems // those that are no atom's
	Warnings []string
}

// Validation is one run of `atoms validate`, which reports all that readers would refuse or miss.
// It checks signatures for the catalogs that Trust has keys for.
type Validation struct {
	Trust map[string]verify.Trust

	tops       map[string]string // the folder of each catalog that is being validated
	referrers  []referrer
	successors map[string]atom.ID // by the file whose superseded_by names them
}

// pathCheck is the work on one path.
type pathCheck struct {
	*Validation
	Report
	path     string
	files    []string        // of all the atoms
	catalogs map[string]bool // of the atoms that have a manifest
}

// Check takes an atom, a catalog, or a folder in or above catalogs.
func (r *Validation) Check(ctx context.Context, path string) (Report, error) {
	if name := filepath.Base(path); name == atom.ManifestName || scanner.IsDescription(name) {
		path = filepath.Dir(path)
	}
	if r.tops == nil {
		r.tops, r.successors = map[string]string{}, map[string]atom.ID{}
	}
	v := &pathCheck{Validation: r, path: path, catalogs: map[string]bool{}}
	var folders []surveyed
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		folders, err = findAtoms(path)
	}
	if err != nil {
		return Report{}, notACatalog(path, err)
	}
	tops := describedCatalogs(path)
	for _, top := range tops {
		folders = v.scan(ctx, top, folders)
	}
	if ctx.Err() != nil {
		return Report{}, atom.Errorf(atom.Interrupted, "interrupted")
	} else if len(folders)+len(v.Atoms)+len(v.Problems) == 0 {
		return v.Report, atom.Errorf(atom.Usage, "there is no atom in or below %s; name the folder of an atom or a catalog. "+
			"An atom has an %s, unless its catalog has an ATOMS.yml", path, atom.ManifestName)
	}
	for _, a := range compareAtoms(folders) {
		v.addFolder(a)
	}
	for _, c := range catalogsOf(folders) {
		if r.tops[c.name] = c.top; within(c.top, realPath(path)) {
			problems, warnings := c.checkIndex()
			v.Problems, v.Warnings = append(v.Problems, problems...), append(v.Warnings, warnings...)
		}
	}
	for catalog := range v.catalogs {
		if len(r.Trust) > 0 && len(r.Trust[catalog].Keys) == 0 {
			v.Warnings = append(v.Warnings, unchecked(catalog, r.Trust))
		}
	}
	v.Warnings = append(v.Warnings, spoiledNames(v.files, append(tops, path)...)...)
	return v.Report, nil
}

// describedCatalogs returns the folders with an ATOMS.yml that are below path, or else the nearest that is above it.
func describedCatalogs(path string) (tops []string) {
	_ = fs.WalkDir(os.DirFS(path), ".", func(name string, entry fs.DirEntry, err error) error {
		switch dir := filepath.Join(path, name); {
		case err != nil || !entry.IsDir():
		case name != "." && isForeign(name), hasManifest(os.DirFS(dir), "."):
			return fs.SkipDir
		case scanner.Present(os.DirFS(dir)):
			tops = append(tops, dir)
			return fs.SkipDir
		}
		return nil
	})
	for dir := realPath(path); tops == nil && dir != filepath.Dir(dir); {
		if dir = filepath.Dir(dir); scanner.Present(os.DirFS(dir)) {
			tops = []string{shortPath(dir)}
		}
	}
	return tops
}

// scan checks a catalog with the readers' own scanner. It returns the rest of folders, which are judged as a reader
// over HTTP would find them, and whose problems it therefore leaves out.
func (v *pathCheck) scan(ctx context.Context, top string, folders []surveyed) []surveyed {
	files, realTop, realAsked := os.DirFS(top), realPath(top), realPath(v.path)
	name := catalogName(top, folders)
	if name == "" {
		if name = filepath.Base(realTop); !atom.ValidName(name) {
			name = "catalog"
		}
		v.Warnings = append(v.Warnings, fmt.Sprintf("%s: IDs are checked as if the catalog were called %q; give ATOMS.yml the `name` that readers use", top, name))
	}
	found := scanner.Finder{Catalog: name, Layout: scanner.Auto}.Find(ctx, files)
	asked := func(name string) bool { return within(filepath.Join(realTop, name), realAsked) }
	// A folder may be a link, which must keep its own name.
	inCatalog := func(a surveyed) string {
		below, _ := filepath.Rel(v.path, a.dir)
		name, _ := filepath.Rel(realTop, filepath.Join(realAsked, below))
		return name
	}
	rest := map[string]bool{}
	for _, a := range folders {
		rest[inCatalog(a)] = true
	}
	var atoms []scanner.Location
	for _, a := range found.Atoms() {
		_, _, fixed := fetch.Place(filepath.Join(realTop, a.Folder), a.ID)
		if !fixed || filepath.Base(a.Path()) != atom.ManifestName {
			delete(rest, a.Folder)
			atoms = append(atoms, a)
		}
	}
	problems := map[string]Problems{} // by path
	for _, f := range found.Findings {
		path := filepath.Join(top, f.Path)
		switch {
		case !asked(f.Path) || isBelowAny(f.Path, rest):
		case f.Severity == scanner.Doubt:
			v.Warnings = append(v.Warnings, path+": "+f.Cause)
		case !slices.Contains(problems[f.Path], Problem{atom.Invalid, f.Cause, path}): // A file may have two IDs.
			problems[f.Path] = append(problems[f.Path], Problem{atom.Invalid, f.Cause, path})
		}
	}
	for _, a := range atoms {
		if asked(a.Path()) {
			v.addScanned(top, a, problems[a.Path()])
			delete(problems, a.Path())
		}
	}
	for _, f := range found.Findings {
		v.Problems = append(v.Problems, problems[f.Path]...)
		delete(problems, f.Path)
	}
	v.tops[name] = top
	return slices.DeleteFunc(folders, func(a surveyed) bool { return !rest[inCatalog(a)] })
}

// catalogName stands in for the name that readers give a catalog in their config. It returns "" if nothing tells that.
func catalogName(top string, folders []surveyed) string {
	if name := scanner.Name(os.DirFS(top)); atom.ValidName(name) {
		return name
	}
	for _, a := range folders {
		if f, err := openManifest(a.dir); err == nil && within(realPath(a.dir), realPath(top)) {
			return f.manifest.ID.Catalog
		}
	}
	return ""
}

func isBelowAny(name string, folders map[string]bool) bool {
	for ; name != "."; name = filepath.Dir(name) {
		if folders[name] {
			return true
		}
	}
	return false
}

// addScanned adds an atom that only the scanner finds.
func (v *pathCheck) addScanned(top string, a scanner.Location, problems Problems) {
	dir, names := filepath.Join(top, a.Folder), append([]string{a.Asset}, a.Others...)
	if a.Asset == "" && a.Problem == "" {
		f, err := openManifest(dir)
		problems.add(dir, err)
		v.addFolder(surveyed{dir: dir, folder: f, problems: problems})
		return
	}
	v.add(a.ID.String(), filepath.Join(top, a.Path()), problems)
	v.addSuccessor(filepath.Join(top, a.Path()), a.SupersededBy)
	if a.Problem != "" || a.Lifecycle == atom.Retired {
		return
	}
	for _, name := range names {
		if head, _ := readStart(filepath.Join(dir, name), atom.MaxLFSPointerSize); atom.IsLFSPointer(head) {
			v.Warnings = append(v.Warnings, fmt.Sprintf("%s: it is a Git LFS pointer, and readers get only that", filepath.Join(dir, name)))
		}
	}
	v.addFiles(a.ID, dir, names)
}

func (v *pathCheck) addFolder(a surveyed) {
	id := ""
	if f := a.folder; f != nil {
		id, v.catalogs[f.manifest.ID.Catalog] = f.manifest.ID.String(), true
		a.problems = append(a.problems, f.validate(v.Trust[f.manifest.ID.Catalog])...)
		for _, name := range f.litter {
			v.Warnings = append(v.Warnings, f.path(name)+": it is litter, and no part of the atom")
		}
		v.addFiles(f.manifest.ID, f.dir, f.names())
		v.addSuccessor(f.path(atom.ManifestName), f.manifest.SupersededBy)
	}
	v.add(id, filepath.Join(a.dir, atom.ManifestName), a.problems)
}

func (v *pathCheck) add(id, path string, problems Problems) {
	v.Atoms = append(v.Atoms, Checked{ID: id, Path: path, Valid: len(problems) == 0, Problems: append(Problems{}, problems...)})
}

func (v *pathCheck) addSuccessor(path, name string) {
	if successor, ok := reference.ParseName(name); ok {
		v.successors[path] = successor
	}
}

func (v *pathCheck) addFiles(id atom.ID, dir string, names []string) {
	for _, name := range names {
		v.files = append(v.files, filepath.Join(dir, name))
	}
	v.referrers = append(v.referrers, referrer{id, dir, names})
}

func (f *folder) validate(trust verify.Trust) (problems Problems) {
	if f.manifest.Lifecycle == atom.Retired {
		return f.check()
	}
	if err := f.readFiles(); err != nil {
		problems.add(f.dir, err)
		return problems
	}
	problems = f.check()
	unsignedDraft := f.manifest.Lifecycle == atom.Draft && len(f.manifest.Signatures) == 0
	if len(problems) == 0 && !unsignedDraft {
		_, err := f.quorum(trust)
		problems.add(f.path(atom.ManifestName), err)
	}
	return problems
}
