package main

import (
	"bytes"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/internal/text/printable"
)

const terminalWidth = 80

// wrapped is text for a terminal of the usual width.
type wrapped struct{ bytes.Buffer }

// line adds text after a prefix. What does not fit goes on in further lines, indented as far as the prefix is long.
// It breaks at a space if there is one.
func (w *wrapped) line(prefix, text string) {
	rest, width := []rune(printable.Text(text)), terminalWidth-len(prefix)
	for len(rest) > width {
		end := width
		for i, r := range slices.Backward(rest[:width+1]) {
			if r == ' ' && i > 0 {
				end = i
				break
			}
		}
		w.WriteString(prefix + string(rest[:end]) + "\n")
		prefix, rest = strings.Repeat(" ", len(prefix)), []rune(strings.TrimLeft(string(rest[end:]), " "))
	}
	w.WriteString(prefix + string(rest) + "\n")
}
