package publish

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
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

// listing gives each atom's lifecycle, or "" where that is unknown.
type listing map[atom.ID]atom.Lifecycle

func (l listing) ids() []atom.ID { return slices.SortedFunc(maps.Keys(l), atom.ID.Compare) }

type indexEntry struct {
	Class     string `json:"class"`
	Slug      string `json:"slug"`
	File      string `json:"file"`
	Lifecycle string `json:"lifecycle"`
}

func (c catalog) indexPath() string {
	return shortPath(filepath.Join(c.top, "exports", "catalog.json"))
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
		listed[id] = ""
		f, err := openManifest(dir)
		if err == nil && f.manifest.ID != id {
			err = f.manifest.Admit(id)
		} else if err == nil {
			listed[id] = f.manifest.Lifecycle
		}
		problems.add(filepath.Join(dir, atom.ManifestName), err)
	}
	return listed, problems
}

// indexOf puts each atom on a line of its own, so that a release is one line in a diff.
func (c catalog) indexOf(listed listing) (change, error) {
	before, err := os.ReadFile(c.indexPath())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return change{}, atom.Errorf(atom.Storage, "the index cannot be read: %w", err)
	}
	if bytes.HasPrefix(bytes.TrimSpace(before), []byte("{")) {
		return change{}, atom.Errorf(atom.Invalid,
			"%s is another tool's export, not an array of atoms; move it away", c.indexPath())
	}
	var lines [][]byte
	for _, id := range listed.ids() {
		line, err := json.Marshal(indexEntry{id.Class, id.Name(), id.Name() + "/" + atom.ManifestName, string(listed[id])})
		if err != nil {
			return change{}, err
		}
		lines = append(lines, line)
	}
	after := slices.Concat([]byte("[\n  "), bytes.Join(lines, []byte(",\n  ")), []byte("\n]\n"))
	return change{path: c.indexPath(), before: before, after: after}, nil
}

// readIndex passes over entries that name no atom, as readers do.
func (c catalog) readIndex() (listing, error) {
	data, err := os.ReadFile(c.indexPath())
	if err != nil {
		return nil, err
	}
	text, err := tomlfile.Text(data)
	if err != nil {
		return nil, err
	}
	var entries []indexEntry
	if err := json.Unmarshal([]byte(text), &entries); err != nil {
		return nil, errors.New("it is not a JSON array of {class, slug, file, lifecycle}")
	}
	indexed := listing{}
	for _, entry := range entries {
		if !strings.Contains(entry.Slug, "@") {
			entry.Slug = path.Base(path.Dir(entry.File))
		}
		if id, err := atom.ParseID(c.name + "/" + entry.Class + "/" + entry.Slug); err == nil {
			indexed[id], _ = atom.ParseLifecycle(entry.Lifecycle) // An index need not give one.
		}
	}
	return indexed, nil
}

// checkIndex compares what the index says, not how it is written.
func (c catalog) checkIndex() (problems Problems, warnings []string) {
	const remedy = "run `atoms index`"
	file := c.indexPath()
	indexed, err := c.readIndex()
	if errors.Is(err, fs.ErrNotExist) {
		return nil, []string{file + ": there is no index, so readers over HTTP cannot list the catalog; " + remedy}
	} else if err != nil {
		problems.addf(file, "readers cannot use the index: %w; %s", err, remedy)
		return problems, nil
	}
	listed, _ := c.list() // Each atom's own problems are reported with it.
	for _, id := range listed.ids() {
		if said, ok := indexed[id]; !ok {
			problems.addf(file, "the index is stale: it lacks %s; %s", id, remedy)
		} else if said != "" && listed[id] != "" && said != listed[id] {
			problems.addf(file, "the index is stale: it has %s as %s, not %s; %s", id, said, listed[id], remedy)
		}
	}
	for _, id := range indexed.ids() {
		if _, ok := listed[id]; !ok {
			problems.addf(file, "the index is stale: %s is not in the catalog; %s", id, remedy)
		}
	}
	return problems, nil
}
