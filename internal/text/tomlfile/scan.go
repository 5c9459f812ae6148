package tomlfile

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// The decoder's time and memory grow with the square of a key's depth, and with
// a key's length times the number of keys below it, so both are checked first.
const (
	maxDepth   = 16
	maxKeySize = 512
	// Within those limits a megabyte could still cost it seconds, so its work is estimated too.
	baseWork, workPerByte = 256 << 10, 8
)

// ErrLimit marks a file that is too large or too deeply nested to decode.
var ErrLimit = errors.New("over the limit")

// place is where a key or table header stands. A [[table]] has its index as a part of the path.
type place struct {
	path  []string
	line  int
	value int // offset of a key's value; 0 for a header
}

type scope struct {
	path        []string
	depth, size int
	inlineTable bool
}

// scanner walks TOML in linear time. It finds keys and nesting, and leaves syntax errors to the decoder.
type scanner struct {
	text   string
	at     int
	line   int
	open   []scope // open[0] is the current [table]; the rest are inline tables and arrays
	owner  scope   // what the next value belongs to
	arrays map[string]int
	visit  func(place)
	work   int
}

func scan(text string, visit func(place)) error {
	s := scanner{text: text, line: 1, open: []scope{{}}, arrays: map[string]int{}, visit: visit}
	wantKey := true
	for s.at < len(text) {
		c, topLevel := text[s.at], len(s.open) == 1
		switch {
		case c == '\n':
			s.at++
			s.line++
			wantKey = wantKey || topLevel
		case c == ' ' || c == '\t' || c == '\r':
			s.at++
		case c == '#':
			s.skipUntil("\n")
		case c == ']' || c == '}' || c == ',':
			s.at++
			if c != ',' && !topLevel {
				s.open = s.open[:len(s.open)-1]
			}
			s.owner = s.open[len(s.open)-1]
			wantKey = c == ',' && s.owner.inlineTable
			s.work += s.owner.size + 32
		case wantKey && topLevel && c == '[':
			s.header()
			wantKey = false
		case wantKey:
			s.key()
			wantKey = false
		case c == '[' || c == '{':
			s.at++
			wantKey = c == '{'
			s.owner.inlineTable = wantKey
			if c == '[' {
				s.owner.depth++
			}
			s.open = append(s.open, s.owner)
		case c == '"' || c == '\'':
			s.skipString()
		default:
			s.at++
		}
		if s.owner.depth > maxDepth || len(s.open) > 2*maxDepth {
			return fmt.Errorf("line %d: nesting is %w of %d levels; flatten it", s.line, ErrLimit, maxDepth)
		}
		if s.work > baseWork+workPerByte*s.at {
			return fmt.Errorf("line %d: the number of keys and values is %w for a file of this size; move data into an asset", s.line, ErrLimit)
		}
		if s.owner.size > maxKeySize {
			return fmt.Errorf("line %d: a key is %w of %d bytes; shorten it", s.line, ErrLimit, maxKeySize)
		}
	}
	return nil
}

func (s *scanner) header() {
	isArray := strings.HasPrefix(s.text[s.at:], "[[")
	s.at++
	if isArray {
		s.at++
	}
	s.owner = s.dottedName(scope{})
	if isArray {
		name := strings.Join(s.owner.path, ".")
		s.owner.path = append(s.owner.path, strconv.Itoa(s.arrays[name]))
		s.arrays[name]++
	}
	s.open[0] = s.owner
	s.visit(place{path: s.owner.path, line: s.line})
}

func (s *scanner) key() {
	s.owner = s.dottedName(s.open[len(s.open)-1])
	if strings.HasPrefix(s.text[s.at:], "=") {
		s.at++
	}
	s.skipBlanks()
	s.visit(place{path: s.owner.path, line: s.line, value: s.at})
}

func (s *scanner) dottedName(parent scope) scope {
	named := scope{path: slices.Clip(parent.path), depth: parent.depth, size: parent.size}
	for named.depth <= maxDepth {
		s.skipBlanks()
		start := s.at
		if s.at < len(s.text) && (s.text[s.at] == '"' || s.text[s.at] == '\'') {
			s.skipString()
		} else {
			s.skipUntil(" \t\r\n.=[]{},#\"'")
		}
		named.path = append(named.path, strings.Trim(s.text[start:s.at], `"'`))
		named.depth++
		named.size += s.at - start
		s.work += named.size + 8*named.depth
		s.skipBlanks()
		if !strings.HasPrefix(s.text[s.at:], ".") {
			break
		}
		s.at++
	}
	return named
}

func (s *scanner) skipBlanks() {
	s.at = len(s.text) - len(strings.TrimLeft(s.text[s.at:], " \t"))
}

func (s *scanner) skipUntil(stops string) {
	if n := strings.IndexAny(s.text[s.at:], stops); n >= 0 {
		s.at += n
	} else {
		s.at = len(s.text)
	}
}

func (s *scanner) skipString() {
	quote := s.text[s.at]
	end := s.text[s.at : s.at+1]
	if triple := strings.Repeat(end, 3); strings.HasPrefix(s.text[s.at:], triple) {
		end = triple
	}
	start := s.at
	for s.at += len(end); s.at < len(s.text) && !strings.HasPrefix(s.text[s.at:], end); s.at++ {
		if quote == '"' && s.text[s.at] == '\\' {
			s.at++
		}
	}
	s.at = min(s.at+len(end), len(s.text))
	// A multi-line string may end in quotes of its own.
	for len(end) == 3 && s.at < len(s.text) && s.text[s.at] == quote {
		s.at++
	}
	s.line += strings.Count(s.text[start:s.at], "\n")
}
