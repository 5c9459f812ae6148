package catalog

import (
	"encoding/json"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

const (
	maxDepth = 100
	// YAML's aliases can make a small file stand for endless values.
	maxValues = 2_000_000
)

var errTooComplex = errors.New("the file is nested too deeply, or has too many values")

// Value is a string or a number in a JSON, TOML or YAML file.
type Value struct {
	Keys  []string // Those above it, the outermost first. They are valid only during the visit.
	Text  string
	Table int // It is the same for the values that stand side by side in one table.
}

// IsData reports whether a file's name is that of JSON, TOML or YAML.
func IsData(name string) bool { return slices.Contains(extensions, strings.ToLower(path.Ext(name))) }

// VisitValues calls visit for each value of a file for which IsData holds.
func VisitValues(files fs.FS, name string, visit func(Value)) error {
	extension, limit := strings.ToLower(path.Ext(name)), maxParsedSize
	if extension == ".json" {
		limit = maxJSONSize
	}
	text, err := readText(files, name, limit)
	if err != nil {
		return err
	}
	w := &walk{visit: visit}
	switch extension {
	case ".json":
		tokens := json.NewDecoder(strings.NewReader(text))
		tokens.UseNumber()
		w.json(tokens, Value{}, 0)
	case ".toml":
		top, err := tomlfile.Parse("the file", []byte(text), 2*maxParsedSize) // UTF-16 may have grown.
		if err != nil {
			return err
		}
		w.toml(top.Lenient(), nil)
	default:
		document, _, err := parseYAML(text)
		if w.err = err; document.node != nil {
			w.yaml(document, Value{}, 0)
		}
	}
	return w.err
}

// walk is one pass over a file. Its methods take a Value that says where they are, and has no Text yet.
type walk struct {
	visit func(Value)
	count int
	err   error
}

// enter returns a number that no other value has, or false if the walk is to end.
func (w *walk) enter(depth int) (int, bool) {
	if w.count++; w.err == nil && (depth > maxDepth || w.count > maxValues) {
		w.err = errTooComplex
	}
	return w.count, w.err == nil
}

func (w *walk) json(tokens *json.Decoder, at Value, depth int) {
	number, ok := w.enter(depth)
	if !ok {
		return
	}
	var token json.Token
	token, w.err = tokens.Token()
	switch token := token.(type) {
	case string:
		w.visit(Value{at.Keys, token, at.Table})
	case json.Number:
		w.visit(Value{at.Keys, token.String(), at.Table})
	case json.Delim:
		for w.err == nil && tokens.More() {
			inner := Value{Keys: at.Keys, Table: number}
			if token == '{' {
				name, _ := tokens.Token() // The next call meets the same mistake.
				key, _ := name.(string)
				inner.Keys = append(at.Keys, key)
			}
			w.json(tokens, inner, depth+1)
		}
		if w.err == nil {
			_, w.err = tokens.Token()
		}
	}
}

func (w *walk) yaml(v yamlValue, at Value, depth int) {
	number, ok := w.enter(depth)
	if !ok {
		return
	}
	if text := v.text(); text != "" {
		w.visit(Value{at.Keys, text, at.Table})
	}
	for _, item := range v.items() {
		w.yaml(item, Value{Keys: at.Keys, Table: number}, depth+1)
	}
	for i := 0; v.is(yaml.MappingNode) && i+1 < len(v.node.Content); i += 2 {
		w.yaml(valueOf(v.node.Content[i+1]), Value{Keys: append(at.Keys, v.node.Content[i].Value), Table: number}, depth+1)
	}
}

func (w *walk) toml(table tomlfile.Table, above []string) {
	number, ok := w.enter(len(above))
	if !ok {
		return
	}
	for _, key := range table.Keys() {
		keys := append(above, key)
		texts := table.Strings(key)
		if text := table.String(key); text != "" {
			texts = []string{text}
		} else if n := table.Int(key, -1); n >= 0 {
			texts = []string{strconv.FormatInt(n, 10)}
		}
		for _, text := range texts {
			w.visit(Value{keys, text, number})
		}
		for _, inner := range table.Below(key) {
			w.toml(inner, keys)
		}
	}
}
