package tomlfile

import (
	"fmt"
	"strconv"
	"strings"
)

// The edits of this file return the whole document. They keep every byte that they need not change, the encoding and
// the line endings too.

// SetString changes one top-level string, or adds it on a line after the top-level string called after.
func (t Table) SetString(key, value, after string) ([]byte, error) {
	text := t.doc.text
	if start, end := stringAt(text, key); end > 0 {
		return t.doc.encode(text[:start] + strconv.Quote(value) + text[end:])
	}
	return t.doc.insertAfter(after, key+" = "+strconv.Quote(value))
}

// AddStrings puts values at the start of a top-level array, which is added, if need be,
// after the top-level string called after.
func (t Table) AddStrings(key string, values []string, after string) ([]byte, error) {
	text := t.doc.text
	var quoted []string
	for _, value := range values {
		quoted = append(quoted, strconv.Quote(value))
	}
	inOneLine, oneToALine := strings.Join(quoted, ", "), "\n  "+strings.Join(quoted, ",\n  ")+","

	start := valueAt(text, key)
	switch {
	case start == 0 && len(inOneLine) <= 80:
		return t.doc.insertAfter(after, key+" = ["+inOneLine+"]")
	case start == 0:
		return t.doc.insertAfter(after, key+" = ["+oneToALine+"\n]")
	case text[start] != '[':
		return nil, fmt.Errorf("%s must be an array, such as [%s]", key, quoted[0])
	}
	head, tail := text[:start+1], text[start+1:]
	switch {
	case strings.HasPrefix(tail, "]"):
		return t.doc.encode(head + inOneLine + tail)
	case strings.HasPrefix(tail, newline(text)):
		return t.doc.encode(head + strings.ReplaceAll(oneToALine, "\n", newline(text)) + tail)
	}
	return t.doc.encode(head + inOneLine + ", " + tail)
}

// Append adds a blank line and lines at the end.
func (t Table) Append(lines string) ([]byte, error) {
	text := t.doc.text
	if !strings.HasSuffix(text, "\n") {
		lines = "\n" + lines
	}
	return t.doc.encode(text + strings.ReplaceAll("\n"+lines, "\n", newline(text)))
}

// RemoveTables undoes Append for the tables that drop chooses, by paths as Without gives them. Comments stay.
func (t Table) RemoveTables(drop func(path []string) bool) ([]byte, error) {
	sections, err := t.doc.split()
	if err != nil {
		return nil, err
	}
	kept := sections[0]
	for _, section := range sections[1:] {
		if drop(section[0].path) {
			if len(kept) > 0 && kept[len(kept)-1].isBlank() {
				kept = kept[:len(kept)-1]
			}
			for i, s := range section {
				if s.path != nil {
					section[i].text = s.comment
				}
			}
		}
		kept = append(kept, section...)
	}
	var text strings.Builder
	for _, s := range kept {
		text.WriteString(s.text)
	}
	return t.doc.encode(text.String())
}

func newline(text string) string {
	if strings.Contains(text, "\r\n") {
		return "\r\n"
	}
	return "\n"
}

func (d *document) insertAfter(after, lines string) ([]byte, error) {
	text := d.text
	_, end := stringAt(text, after)
	if end == 0 {
		return nil, fmt.Errorf("there is no top-level string %q to put a key after", after)
	}
	rest := scanner{text: text, at: end}
	rest.skipUntil("\r\n")
	return d.encode(text[:rest.at] + strings.ReplaceAll("\n"+lines, "\n", newline(text)) + text[rest.at:])
}

// valueAt returns the offset of a top-level key's value, or 0. Like Table, it prefers the key in exactly this case.
func valueAt(text, key string) (start int) {
	exact := false
	_ = scan(text, func(p place) { // past a limit, the key is just not found
		if len(p.path) == 1 && p.value > 0 && p.value < len(text) && strings.EqualFold(p.path[0], key) && !exact {
			start, exact = p.value, p.path[0] == key
		}
	})
	return start
}

func stringAt(text, key string) (start, end int) {
	start = valueAt(text, key)
	if start == 0 || (text[start] != '"' && text[start] != '\'') {
		return 0, 0
	}
	literal := scanner{text: text, at: start}
	literal.skipString()
	return start, literal.at
}
