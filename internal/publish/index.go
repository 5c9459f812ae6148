package publish

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	scanner "github.com/atomcache/atomcache/internal/source/catalog"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// Indexed is what Index did.
type Indexed struct {
	Path    string `json:"index"`
	Count   int    `json:"count"`
	Changed bool   `json:"changed"`
}

// Index writes exports/catalog.json for the catalog in dir.
func Index(dir string) (Indexed, error) {
	atoms, err := survey(dir)
	if err != nil {
		return Indexed{}, err
	}
	var problems Problems
	for _, a := range atoms {
		problems = append(problems, a.problems...)
	}
	if len(problems) > 0 {
		return Indexed{}, problems
	}
	catalogs := catalogsOf(atoms)
	c := catalogs[0]
	if len(catalogs) > 1 || !within(c.top, realPath(dir)) {
		return Indexed{}, atom.Errorf(atom.Usage, "%s is not the top of one catalog; name %s", dir, shortPath(c.top))
	}
	defer atomicfile.LockFolder(c.top)()
	listed, problems := c.list()
	if len(problems) > 0 {
		return Indexed{}, problems
	}
	index, err := c.indexOf(listed)
	if err != nil {
		return Indexed{}, err
	}
	return Indexed{Path: index.path, Count: len(listed), Changed: !bytes.Equal(index.before, index.after)}, save(index)
}

// listing gives each atom's entry in an index.
type listing map[atom.ID]scanner.Entry

func (l listing) ids() []atom.ID { return slices.SortedFunc(maps.Keys(l), atom.ID.Compare) }

func (c catalog) indexPath() string {
	return shortPath(filepath.Join(c.top, scanner.ExportPath))
}

// list reads the manifest in every folder where a reader could look for one.
func (c catalog) list() (listed listing, problems Problems) {
	listed = listing{}
	folders := fetch.Folders(os.DirFS(c.top), c.name)
	for _, name := range slices.Sorted(maps.Keys(folders)) {
		id, dir := folders[name], shortPath(filepath.Join(c.top, name))
		if _, twice := listed[id]; twice {
			problems.addf(dir, "duplicate ID: %s is also in a folder of another layout; keep one", id)
		}
		listed[id] = scanner.Entry{ID: id}
		f, err := openManifest(dir)
		if err == nil && f.manifest.ID != id {
			err = f.manifest.Admit(id)
		} else if err == nil {
			listed[id] = f.entry()
		}
		problems.add(filepath.Join(dir, atom.ManifestName), err)
	}
	return listed, problems
}

func (f *folder) entry() scanner.Entry {
	return scanner.Entry{ID: f.manifest.ID, Lifecycle: f.manifest.Lifecycle, About: scanner.AboutManifest(f.data)}
}

var errNotOurs = errors.New("it is another tool's export, not an array of atoms")

// indexOf returns the change that makes the index say what is listed.
func (c catalog) indexOf(listed listing) (change, error) {
	before, err := os.ReadFile(c.indexPath())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return change{}, atom.Errorf(atom.Storage, "the index cannot be read: %w", err)
	}
	if c.isAnotherTools(before) {
		return change{}, atom.Errorf(atom.Invalid, "%s: %w; move it away", c.indexPath(), errNotOurs)
	}
	var entries []scanner.Entry
	for _, id := range listed.ids() {
		entries = append(entries, listed[id])
	}
	return change{path: c.indexPath(), before: before, after: scanner.Export(entries)}, nil
}

// isAnotherTools tells an export that must be kept from an index that is merely stale or damaged.
func (c catalog) isAnotherTools(data []byte) bool {
	text, _ := tomlfile.Text(data)
	var elements []json.RawMessage
	if json.Unmarshal([]byte(text), &elements) != nil {
		return strings.HasPrefix(strings.TrimSpace(cmp.Or(text, string(data))), "{")
	}
	entries, _ := scanner.ParseExport(c.name, data)
	return len(elements) > 0 && len(entries) == 0
}

// readIndex reads the index as readers do.
func (c catalog) readIndex() (listing, error) {
	data, err := readStart(c.indexPath(), scanner.MaxExportSize+1)
	if err != nil {
		return nil, err
	} else if len(data) > scanner.MaxExportSize {
		return nil, fmt.Errorf("it is over the limit of %d MiB", scanner.MaxExportSize>>20)
	} else if c.isAnotherTools(data) {
		return nil, errNotOurs
	}
	entries, err := scanner.ParseExport(c.name, data)
	indexed := listing{}
	for _, entry := range entries {
		indexed[entry.ID] = entry
	}
	return indexed, err
}

// checkIndex compares what the index says, not how it is written.
func (c catalog) checkIndex() (problems Problems, warnings []string) {
	const remedy = "run `atoms index`"
	file := c.indexPath()
	indexed, err := c.readIndex()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, []string{file + ": there is no index, so readers over HTTP cannot list the catalog; " + remedy}
	case errors.Is(err, errNotOurs) && scanner.Present(os.DirFS(c.top)): // Such a catalog is mostly read as a repository.
		return nil, []string{fmt.Sprintf("%s: readers cannot list the catalog over HTTP, since %v", file, err)}
	case errors.Is(err, errNotOurs):
		problems.addf(file, "readers cannot use the index: %w; move it away, and %s", err, remedy)
		return problems, nil
	case err != nil:
		problems.addf(file, "readers cannot use the index: %w; %s", err, remedy)
		return problems, nil
	}
	listed, _ := c.list() // Each atom's own problems are reported with it.
	for _, id := range listed.ids() {
		said, ok := indexed[id]
		switch is := listed[id]; {
		case !ok:
			problems.addf(file, "the index is stale: it lacks %s; %s", id, remedy)
		case is.Lifecycle == "":
		case said.Lifecycle != "" && said.Lifecycle != is.Lifecycle:
			problems.addf(file, "the index is stale: it has %s as %s, not %s; %s", id, said.Lifecycle, is.Lifecycle, remedy)
		case warnings == nil && !reflect.DeepEqual(said.About, is.About):
			warnings = []string{fmt.Sprintf("%s: it lacks the present name, description or tags of %s, for `atoms search`; %s", file, id, remedy)}
		}
	}
	for _, id := range indexed.ids() {
		if _, ok := listed[id]; !ok {
			problems.addf(file, "the index is stale: %s is not in the catalog; %s", id, remedy)
		}
	}
	return problems, warnings
}
