package catalog

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/text/printable"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// YAML and TOML take a hundred times their size to parse, and JSON hardly any.
const (
	maxParsedSize = 1 << 20
	maxJSONSize   = 16 << 20
	maxValueSize  = 600     // above that of any ID
	maxAboutSize  = 4 << 10 // of a description, and of the tags together
)

// About is what an atom says of itself for people who search. Each text is one line, which may hold any character.
type About struct {
	Name        string   `json:"name,omitempty"`
	Description string   `json:"description,omitempty"`
	Tags        []string `json:"tags,omitempty"`
}

// header is what a file says of itself.
type header struct {
	id, version, lifecycle, supersededBy string
	about                                About
	likeAnAtom                           bool // It has one of an atom's keys, whatever the value.
	hasLifecycle                         bool // whatever its type
	needsYAML4                           bool
}

// table is the keys at one level of a file. A tomlfile.Table is one.
type table interface {
	Has(key string) bool
	String(key string) string
	Strings(key string) []string
}

// firstText looks for each of keys in one table after another.
func firstText(tables []table, keys ...string) string {
	for _, t := range tables {
		for _, key := range keys {
			if text := t.String(key); text != "" {
				return text
			}
		}
	}
	return ""
}

func aboutIn(tables ...table) (about About) {
	oneLine := func(text string, size int) string {
		words := strings.Fields(strings.ToValidUTF8(text[:min(len(text), size)], ""))
		return strings.Clone(strings.Join(words, " ")) // The copy lets go of the file's text.
	}
	about.Name = oneLine(firstText(tables, "name", "display_name", "title"), maxValueSize)
	about.Description = oneLine(firstText(tables, "description", "summary"), maxAboutSize)
	room := maxAboutSize
	for _, t := range tables {
		for _, tag := range append(t.Strings("tags"), strings.Split(t.String("tags"), ",")...) {
			if tag = oneLine(tag, room); tag != "" {
				about.Tags, room = append(about.Tags, tag), room-len(tag)
			}
		}
	}
	return about
}

// newHeader takes a file's top level, and its table "meta".
func newHeader(top, meta table) header {
	both := []table{top, meta}
	tidy := func(value string) string {
		return strings.Clone(printable.Clip(strings.TrimSpace(value), maxValueSize))
	}
	inEither := func(key string) bool { return top.Has(key) || meta.Has(key) }
	return header{
		id: tidy(top.String("id")), version: tidy(firstText(both, "version")), lifecycle: tidy(firstText(both, "lifecycle")),
		supersededBy: tidy(firstText(both, "superseded_by", "supersededBy")), about: aboutIn(both...),
		likeAnAtom:   slices.ContainsFunc([]string{"id", "version", "lifecycle", "name", "description"}, inEither),
		hasLifecycle: inEither("lifecycle"),
	}
}

func readHeader(files fs.FS, name string) (header, error) {
	parse, limit := yamlHeader, maxParsedSize
	switch strings.ToLower(path.Ext(name)) {
	case ".json":
		parse, limit = jsonHeader, maxJSONSize
	case ".toml":
		parse = func(text string) (header, error) { return tomlHeader(text, path.Base(name) == atom.ManifestName) }
	}
	text, err := readText(files, name, limit)
	if err != nil {
		return header{}, err
	}
	return parse(text)
}

func readText(files fs.FS, name string, limit int) (string, error) {
	file, err := files.Open(name)
	if err != nil {
		return "", source.WithoutPath(err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	switch {
	case err != nil:
		return "", source.WithoutPath(err)
	case len(data) > limit:
		return "", fmt.Errorf("the file is over the limit of %d MiB; move its bulk to another file", limit>>20)
	case atom.IsLFSPointer(data):
		return "", errors.New("the file is a Git LFS pointer; keep the file itself in the repository")
	}
	if !bytes.Contains(data, []byte("\n")) { // JSON and YAML allow lines that end in CR alone.
		data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	}
	text, err := tomlfile.Text(data)
	if err == nil && strings.TrimSpace(text) == "" {
		err = errors.New("the file is empty")
	}
	return text, err
}

type yamlTable struct{ value yamlValue }

func (t yamlTable) Has(key string) bool         { return t.value.get(key).node != nil }
func (t yamlTable) String(key string) string    { return t.value.get(key).text() }
func (t yamlTable) Strings(key string) []string { return t.value.get(key).texts() }

func yamlHeader(text string) (header, error) {
	document, needsV4, err := parseYAML(text)
	h := newHeader(yamlTable{document}, yamlTable{document.get("meta")})
	h.needsYAML4 = needsV4
	return h, err
}

func tomlHeader(text string, isManifest bool) (header, error) {
	top, err := tomlfile.Parse("the file", []byte(text), 2*maxParsedSize) // UTF-16 may have grown.
	if err != nil {
		return header{}, err
	}
	top = top.Lenient()
	h := newHeader(top, top.Table("meta"))
	if tables := []table{top}; isManifest { // Its table for these has any name.
		for _, key := range top.Keys() {
			tables = append(tables, top.Table(key))
		}
		h.about = aboutIn(tables...)
	}
	return h, nil
}

// AboutManifest reads an atom.toml.
func AboutManifest(data []byte) About {
	h, _ := tomlHeader(string(data), true)
	return h.about
}

// jsonFields are raw, since a file may give them any type. A map would take memory for every other key too.
type jsonFields struct {
	ID, Version, Lifecycle, Meta, Name, Title, Description, Summary, Tags, SupersededBy json.RawMessage

	DisplayName json.RawMessage `json:"display_name"`
	Successor   json.RawMessage `json:"superseded_by"`
}

func jsonHeader(text string) (header, error) {
	var top, meta jsonFields
	// Valid JSON that is no object has no fields, and so is no atom.
	if syntax, bad := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(text), &top)); bad {
		line := 1 + strings.Count(text[:min(syntax.Offset, int64(len(text)))], "\n")
		return header{}, fmt.Errorf("line %d: not valid JSON: %w", line, syntax)
	}
	_ = json.Unmarshal(top.Meta, &meta)
	return newHeader(&top, &meta), nil
}

func (f *jsonFields) raw(key string) json.RawMessage {
	keys := [...]string{"id", "version", "lifecycle", "superseded_by", "supersededBy", "name", "display_name", "title", "description", "summary", "tags"}
	values := [...]json.RawMessage{f.ID, f.Version, f.Lifecycle, f.Successor, f.SupersededBy, f.Name, f.DisplayName, f.Title, f.Description, f.Summary, f.Tags}
	return values[slices.Index(keys[:], key)]
}

func (f *jsonFields) Has(key string) bool { return f.raw(key) != nil }

// String gives a string's value or a number's digits, and "" for all else.
func (f *jsonFields) String(key string) (text string) {
	var number json.Number
	if raw := f.raw(key); raw != nil && json.Unmarshal(raw, &text) != nil && json.Unmarshal(raw, &number) == nil {
		return number.String()
	}
	return text
}

func (f *jsonFields) Strings(key string) (texts []string) {
	if raw := f.raw(key); raw != nil && len(raw) <= maxParsedSize {
		_ = json.Unmarshal(raw, &texts) // Elements of another type stay empty.
	}
	return texts
}

// name returns what the file's id gives, if that has the form <catalog>/<class>/<slug>.
func (h header) name(catalog string) (class, slug string) {
	name, _, _ := strings.Cut(h.id, "@")
	if parts := strings.Split(name, "/"); len(parts) == 3 && parts[0] == catalog && atom.ValidName(parts[1]) {
		return parts[1], strings.ToLower(parts[2])
	}
	return "", ""
}

// stage returns the lifecycle of a generated manifest. Files in this layout are edited
// in place, so even one that calls itself published is a draft.
func (h header) stage() atom.Lifecycle {
	if lifecycle, _ := atom.ParseLifecycle(h.lifecycle); lifecycle == atom.Retired || lifecycle.Superseded() {
		return lifecycle
	}
	return atom.Draft
}
