package catalog

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/printable"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// YAML and TOML take a hundred times their size to parse, and JSON hardly any.
const (
	maxParsedSize = 1 << 20
	maxJSONSize   = 16 << 20
	maxValueSize  = 600 // above that of any ID
)

// header is what a file says of itself.
type header struct{ id, version, lifecycle string }

// newHeader takes functions that give a top-level key and a key below "meta".
func newHeader(top, meta func(key string) string) header {
	// The copy lets go of the file's text.
	tidy := func(value string) string {
		return strings.Clone(printable.Clip(strings.TrimSpace(value), maxValueSize))
	}
	return header{
		id:        tidy(top("id")),
		version:   tidy(cmp.Or(top("version"), meta("version"))),
		lifecycle: tidy(cmp.Or(top("lifecycle"), meta("lifecycle"))),
	}
}

func readHeader(files fs.FS, name string) (header, error) {
	parse, limit := yamlHeader, maxParsedSize
	switch strings.ToLower(path.Ext(name)) {
	case ".json":
		parse, limit = jsonHeader, maxJSONSize
	case ".toml":
		parse = tomlHeader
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
		return "", withoutPath(err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	switch {
	case err != nil:
		return "", withoutPath(err)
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

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

func yamlHeader(text string) (header, error) {
	document, err := parseYAML(text)
	top := func(key string) string { return document.get(key).text() }
	meta := func(key string) string { return document.get("meta").get(key).text() }
	return newHeader(top, meta), err
}

func tomlHeader(text string) (header, error) {
	top, err := tomlfile.Parse("the file", []byte(text), 2*maxParsedSize) // UTF-16 may have grown.
	if err != nil {
		return header{}, err
	}
	return newHeader(top.Lenient().String, top.Lenient().Table("meta").String), nil
}

// jsonFields are raw, since a file may give them any type.
type jsonFields struct{ ID, Version, Lifecycle, Meta json.RawMessage }

func jsonHeader(text string) (header, error) {
	var top, meta jsonFields
	// Valid JSON that is no object has no fields, and so is no atom.
	if syntax, bad := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(text), &top)); bad {
		line := 1 + strings.Count(text[:min(syntax.Offset, int64(len(text)))], "\n")
		return header{}, fmt.Errorf("line %d: not valid JSON: %w", line, syntax)
	}
	_ = json.Unmarshal(top.Meta, &meta)
	return newHeader(top.text, meta.text), nil
}

// text gives a string's value or a number's digits, and "" for all else.
func (f jsonFields) text(key string) string {
	raw := map[string]json.RawMessage{"id": f.ID, "version": f.Version, "lifecycle": f.Lifecycle}[key]
	var text string
	var number json.Number
	if json.Unmarshal(raw, &text) != nil && json.Unmarshal(raw, &number) == nil {
		return number.String()
	}
	return text
}

// class returns the class that the file's id gives, if that has the form <catalog>/<class>/<slug>.
func (h header) class(catalog, slug string) string {
	name, _, _ := strings.Cut(h.id, "@")
	parts := strings.Split(name, "/")
	if len(parts) == 3 && parts[0] == catalog && atom.ValidName(parts[1]) && strings.EqualFold(parts[2], slug) {
		return parts[1]
	}
	return ""
}

// stage returns the lifecycle of a generated manifest. Files in this layout are edited
// in place, so even one that calls itself published is a draft.
func (h header) stage() atom.Lifecycle {
	if lifecycle, _ := atom.ParseLifecycle(h.lifecycle); lifecycle == atom.Retired || lifecycle.Superseded() {
		return lifecycle
	}
	return atom.Draft
}
