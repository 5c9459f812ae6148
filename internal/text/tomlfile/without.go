package tomlfile

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"
)

// Without returns the document less the keys and table headers that drop chooses, in a form that is fit to be hashed: it stays
// the same when such keys and tables are added, changed or removed. Blank lines and the last line break are left out
// too, since they come and go with them. Every other byte counts, comments and the encoding included.
//
// The path that drop gets is in lower case, and has the index of a [[table]] as one of its parts. So that nothing can
// hide in what is dropped, an array or inline table always stays, and so does a header while any of its keys stays.
func (t Table) Without(drop func(path []string, header bool) bool) ([]byte, error) {
	sections, err := t.doc.split()
	if err != nil {
		return nil, err
	}
	dropped := func(s statement) bool { return s.path != nil && !s.compound && drop(s.path, s.header) }
	var kept strings.Builder
	for _, section := range sections {
		keyStays := slices.ContainsFunc(section, func(s statement) bool { return s.isKey() && !dropped(s) })
		for _, s := range section {
			switch {
			case dropped(s) && (s.isKey() || !keyStays):
				kept.WriteString(s.comment)
			case !s.isBlank():
				kept.WriteString(s.text)
			}
		}
	}
	return t.doc.encode(strings.TrimRight(kept.String(), "\r\n"))
}

// TablesIn returns one text for each table that lies directly in one of the named top-level tables or arrays of tables.
// It has all keys and nested tables, without comments, and does not depend on the table's place in an array.
func (t Table) TablesIn(names ...string) ([]string, error) {
	sections, err := t.doc.split()
	var texts []string
	positions, latest := map[[2]string]int{}, map[string][2]string{}
	for _, s := range slices.Concat(sections...) {
		if len(s.path) < 2 || !slices.Contains(names, s.path[0]) {
			continue
		}
		table := [2]string(s.path)
		if len(s.path) == 2 && s.isArrayHeader() {
			latest[s.path[0]] = table
		} else if element, inArray := latest[s.path[0]]; inArray { // [name.inner] goes with the last [[name]].
			table = element
		} else if len(s.path) == 2 && !s.header {
			continue
		}
		if _, seen := positions[table]; !seen {
			positions[table], texts = len(texts), append(texts, "")
		}
		texts[positions[table]] += strings.TrimSpace(strings.TrimSuffix(s.text, s.comment)) + "\n"
	}
	return texts, err
}

// statement is one table header, one key with its value, one comment or one blank line.
type statement struct {
	text     string   // with its line break
	comment  string   // the end of text, from a "#" on
	path     []string // nil for a comment or a blank line
	header   bool
	compound bool // the value is an array or an inline table
}

func (s statement) isKey() bool   { return s.path != nil && !s.header }
func (s statement) isBlank() bool { return s.path == nil && s.comment == "" }

func (s statement) isArrayHeader() bool { return strings.HasPrefix(strings.TrimSpace(s.text), "[[") }

// split returns the statements, with a new section at each header.
func (d *document) split() ([][]statement, error) {
	sections := [][]statement{nil}
	var table []string
	arrays := map[string]int{}
	for rest := d.text; rest != ""; {
		s, err := firstStatement(rest)
		if err != nil {
			return nil, err
		}
		rest = rest[len(s.text):]
		if s.header {
			if s.isArrayHeader() {
				name := toml.Key(s.path).String()
				s.path = append(s.path, strconv.Itoa(arrays[name]))
				arrays[name]++
			}
			table, sections = s.path, append(sections, nil)
		} else if s.isKey() {
			s.path = slices.Concat(table, s.path)
		}
		sections[len(sections)-1] = append(sections[len(sections)-1], s)
	}
	return sections, nil
}

// firstStatement has the decoder read the statement on its own. That gives its key as every reader sees it,
// and proves that the decoder ends the statement where we do.
func firstStatement(text string) (statement, error) {
	end, comment := endOfStatement(text)
	s := statement{text: text[:end], comment: text[comment:end]}
	code := strings.TrimSpace(text[:comment])
	if code == "" {
		return s, nil
	}
	var values map[string]toml.Primitive
	meta, err := toml.Decode(s.text, &values)
	keys := meta.Keys()
	if err != nil || len(keys) == 0 {
		return s, fmt.Errorf("%.40q cannot be read on its own; write it in plain TOML", code)
	}
	s.header = code[0] == '['
	s.compound = !s.header && strings.ContainsAny(code[len(code)-1:], "]}")
	for _, part := range keys[0] {
		s.path = append(s.path, strings.Map(lowerASCII, part))
	}
	return s, nil
}

// endOfStatement returns the offset after the statement's line break, and that of its comment, or else of its end.
func endOfStatement(text string) (end, comment int) {
	s, depth := scanner{text: text}, 0
	for s.at < len(text) {
		switch text[s.at] {
		case '"', '\'':
			s.skipString()
			continue
		case '#':
			comment = s.at
			if s.skipUntil("\n"); depth == 0 {
				return min(s.at+1, len(text)), comment
			}
		case '\n':
			if depth == 0 {
				return s.at + 1, s.at + 1
			}
		case '[', '{':
			depth++
		case ']', '}':
			depth--
		}
		s.at++
	}
	return len(text), len(text)
}

// lowerASCII leaves other letters alone, some of which Unicode would turn into ASCII ones.
func lowerASCII(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r + 'a' - 'A'
	}
	return r
}
