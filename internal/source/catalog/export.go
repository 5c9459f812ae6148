package catalog

import (
	"encoding/json"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// A web server cannot be listed, so it exports its index as a file.
const (
	ExportPath       = "exports/catalog.json"
	MaxExportSize    = 64 << 20
	MaxExportEntries = 1_000_000
)

// Entry is an atom in a listing.
type Entry struct {
	ID        atom.ID
	Lifecycle atom.Lifecycle // "" if it is not known
	About
}

// Entries lists the atoms, sorted. Given their files, it also tells what each is about.
func (x Index) Entries(files fs.FS) []Entry {
	atoms := x.Atoms()
	entries := make([]Entry, len(atoms))
	for i, a := range atoms {
		entries[i] = Entry{ID: a.ID, Lifecycle: a.Lifecycle}
		if files != nil && a.about != nil {
			entries[i].About = *a.about
		} else if files != nil && a.Lifecycle != "" {
			h, _ := readHeader(files, a.Path()) // It is still found by its ID.
			entries[i].About = h.about
		}
	}
	return entries
}

// Export puts each atom on a line of its own, so that a release is one line in a diff.
func Export(entries []Entry) []byte {
	var lines []string
	for _, e := range entries {
		line, _ := json.Marshal(struct { // It holds only strings.
			Class     string         `json:"class"`
			Slug      string         `json:"slug"`
			File      string         `json:"file"`
			Lifecycle atom.Lifecycle `json:"lifecycle"`
			About
		}{e.ID.Class, e.ID.Name(), e.ID.Name() + "/" + atom.ManifestName, e.Lifecycle, e.About})
		lines = append(lines, string(line))
	}
	return []byte("[\n  " + strings.Join(lines, ",\n  ") + "\n]\n")
}

// ParseExport returns the entries that name an atom, sorted. It decodes one at a time, since "{}" is far shorter than its struct.
func ParseExport(catalog string, data []byte) (entries []Entry, err error) {
	malformed := func(cause error) error {
		return atom.Errorf(atom.Invalid, "%s is not an array of {class, slug, file}: %w", ExportPath, cause)
	}
	text, err := tomlfile.Text(data)
	if err != nil {
		return nil, malformed(err)
	}
	array := json.NewDecoder(strings.NewReader(text))
	if opening, _ := array.Token(); opening != json.Delim('[') {
		return nil, malformed(errors.New("it does not start with ["))
	}
	for count := 0; array.More(); count++ {
		var element struct {
			Class, Slug, File string
			jsonFields        // Other tools may give these any type, which must not fail the index.
		}
		if err := array.Decode(&element); err != nil {
			return nil, malformed(err)
		} else if count == MaxExportEntries {
			return nil, atom.Errorf(atom.OverLimit, "%s is over the limit of %d entries", ExportPath, MaxExportEntries)
		} else if !atom.ValidName(element.Class) {
			continue
		}
		if !strings.Contains(element.Slug, "@") {
			element.Slug = path.Base(path.Dir(element.File))
		}
		if id, err := atom.ParseID(catalog + "/" + element.Class + "/" + element.Slug); err == nil {
			lifecycle, _ := atom.ParseLifecycle(element.String("lifecycle"))
			entries = append(entries, Entry{id, lifecycle, aboutIn(&element.jsonFields)})
		}
	}
	if _, err := array.Token(); err != nil {
		return nil, malformed(err)
	}
	slices.SortStableFunc(entries, func(a, b Entry) int { return a.ID.Compare(b.ID) })
	return slices.CompactFunc(entries, func(a, b Entry) bool { return a.ID == b.ID }), nil
}
