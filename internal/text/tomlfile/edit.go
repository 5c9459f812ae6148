package tomlfile

import (
	"fmt"
	"strconv"
	"strings"
)

// The functions of this file keep every byte that they need not change, the encoding and the line endings too.

// SetString returns data with one top-level string changed, or added on a line after the
// top-level string called after.
func SetString(data []byte, key, value, after string) ([]byte, error) {
	text, err := Text(data)
	if err != nil {
		return nil, err
	}
	if start, end := stringAt(text, key); end > 0 {
		return encodeLike(data, text[:start]+strconv.Quote(value)+text[end:])
	}
	return insertAfter(data, text, after, key+" = "+strconv.Quote(value))
}

// AddStrings returns data with values at the start of a top-level array, which is added, if need be,
// after the top-level string called after.
func AddStrings(data []byte, key string, values []string, after string) ([]byte, error) {
	text, err := Text(data)
	if err != nil {
		return nil, err
	}
	var quoted []string
	for _, value := range values {
		quoted = append(quoted, strconv.Quote(value))
	}
	inOneLine, oneToALine := strings.Join(quoted, ", "), "\n  "+strings.Join(quoted, ",\n  ")+","

	start := valueAt(text, key)
	switch {
	case start == 0 && len(inOneLine) <= 80:
		return insertAfter(data, text, after, key+" = ["+inOneLine+"]")
	case start == 0:
		return insertAfter(data, text, after, key+" = ["+oneToALine+"\n]")
	case text[start] != '[':
		return nil, fmt.Errorf("%s must be an array, such as [%s]", key, quoted[0])
	}
	head, tail := text[:start+1], text[start+1:]
	switch {
	case strings.HasPrefix(tail, "]"):
		return encodeLike(data, head+inOneLine+tail)
	case strings.HasPrefix(tail, newline(text)):
		return encodeLike(data, head+strings.ReplaceAll(oneToALine, "\n", newline(text))+tail)
	}
	return encodeLike(data, head+inOneLine+", "+tail)
}

// Append returns data with a blank line and lines at its end.
func Append(data []byte, lines string) ([]byte, error) {
	text, err := Text(data)
	if err != nil {
		return nil, err
	}
	if !strings.HasSuffix(text, "\n") {
		lines = "\n" + lines
	}
	return encodeLike(data, text+strings.ReplaceAll("\n"+lines, "\n", newline(text)))
}

// RemoveTables undoes Append for the tables that drop chooses, by paths as Without gives them. Comments stay.
func RemoveTables(data []byte, drop func(path []string) bool) ([]byte, error) {
	sections, err := split(data)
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
	return encodeLike(data, text.String())
}

func newline(text string) string {
	if strings.Contains(text, "\r\n") {
		return "\r\n"
	}
	return "\n"
}

func insertAfter(data []byte, text, after, lines string) ([]byte, error) {
	_, end := stringAt(text, after)
	if end == 0 {
		return nil, fmt.Errorf("there is no top-level string %q to put a key after", after)
	}
	rest := scanner{text: text, at: end}
	rest.skipUntil("\r\n")
	return encodeLike(data, text[:rest.at]+strings.ReplaceAll("\n"+lines, "\n", newline(text))+text[rest.at:])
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
