// Package tomlfile reads TOML as people save it and as strangers may send it: in any
// Unicode encoding and letter case, with bounded nesting, and with errors that give
// file, line and key.
package tomlfile

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"
)

type document struct {
	name string
	data []byte // as saved
	text string
	meta toml.MetaData
	err  error
}

// Table is one table of a document. Getters return the zero value for an absent key,
// and keep the document's first mistake for Err.
type Table struct {
	doc    *document
	path   []string
	values map[string]toml.Primitive
	asked  map[string]bool
}

// Parse decodes data, which came from the file called name, and returns its top-level table.
func Parse(name string, data []byte, maxSize int) (Table, error) {
	if len(data) > maxSize {
		return Table{}, fmt.Errorf("%s is %w of %d MiB", name, ErrLimit, maxSize>>20)
	}
	text, err := Text(data)
	if err == nil {
		err = scan(text, func(place) {})
	}
	if err != nil {
		return Table{}, fmt.Errorf("%s: %w", name, err)
	}
	top := Table{doc: &document{name: name, data: data, text: text}, asked: map[string]bool{}}
	top.doc.meta, err = toml.Decode(text, &top.values)
	if syntax, ok := errors.AsType[toml.ParseError](err); ok {
		where := fmt.Sprintf("%s: line %d", name, syntax.Position.Line)
		if syntax.LastKey != "" {
			where += ": key " + syntax.LastKey
		}
		return Table{}, fmt.Errorf("%s: not valid TOML: %s", where, syntax.Message)
	}
	return top, err
}

// Source returns the text of the whole document.
func (t Table) Source() string { return t.doc.text }

// Err returns the first mistake found anywhere in the document.
func (t Table) Err() error { return t.doc.err }

// Fail notes a mistake in the value of key.
func (t Table) Fail(key, problem string) {
	if t.doc.err == nil {
		t.doc.err = errors.New(t.Where(key) + ": " + problem)
	}
}

// Where gives the file, line and name of key. An absent key gets the line of its table.
func (t Table) Where(key string) string {
	want := append(slices.Clone(t.path), key)
	line, matched := 0, 0
	_ = scan(t.doc.text, func(p place) { // Parse has seen this scan succeed
		n := 0
		for n < len(p.path) && n < len(want) && strings.EqualFold(p.path[n], want[n]) {
			n++
		}
		if n > matched {
			line, matched = p.line, n
		}
	})
	isIndex := func(part string) bool { _, err := strconv.Atoi(part); return err == nil }
	name := strings.Join(slices.DeleteFunc(want, isIndex), ".")
	if line == 0 {
		return fmt.Sprintf("%s: key %s", t.doc.name, name)
	}
	return fmt.Sprintf("%s: line %d: key %s", t.doc.name, line, name)
}

// Keys lists the table's keys: in file order for the top-level table, sorted for the others.
func (t Table) Keys() []string {
	if len(t.path) > 0 {
		return slices.Sorted(maps.Keys(t.values))
	}
	var keys []string
	seen := map[string]bool{}
	for _, key := range t.doc.meta.Keys() {
		if !seen[key[0]] {
			seen[key[0]] = true
			keys = append(keys, key[0])
		}
	}
	return keys
}

// Unknown returns a warning for each key that no getter has asked for.
func (t Table) Unknown() []string {
	var warnings []string
	for _, key := range t.Keys() {
		if !t.asked[key] {
			warnings = append(warnings, t.Where(key)+": unknown key, ignored; check its spelling")
		}
	}
	return warnings
}

// Has reports whether the table holds key.
func (t Table) Has(key string) bool {
	_, ok := t.find(key)
	return ok
}

func (t Table) find(key string) (toml.Primitive, bool) {
	if _, exact := t.values[key]; !exact {
		spelled := ""
		for other := range t.values {
			if strings.EqualFold(other, key) {
				spelled = max(spelled, other) // the same choice on every run
			}
		}
		if spelled == "" {
			return toml.Primitive{}, false
		}
		key = spelled
	}
	t.asked[key] = true
	return t.values[key], true
}

func (t Table) child(values map[string]toml.Primitive, path ...string) Table {
	return Table{doc: t.doc, path: slices.Concat(t.path, path), values: values, asked: map[string]bool{}}
}
