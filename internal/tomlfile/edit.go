package tomlfile

import (
	"fmt"
	"strconv"
	"strings"
)

// SetString returns data with one top-level string changed, or added on a line after the
// top-level string called after. Every other byte stays, and so does the encoding.
func SetString(data []byte, key, value, after string) ([]byte, error) {
	text, err := Text(data)
	if err != nil {
		return nil, err
	}
	if start, end := stringAt(text, key); end > 0 {
		text = text[:start] + strconv.Quote(value) + text[end:]
	} else if _, end := stringAt(text, after); end > 0 {
		newline := "\n"
		if strings.Contains(text, "\r\n") {
			newline = "\r\n"
		}
		rest := scanner{text: text, at: end}
		rest.skipUntil("\r\n")
		text = text[:rest.at] + newline + key + " = " + strconv.Quote(value) + text[rest.at:]
	} else {
		return nil, fmt.Errorf("there is no top-level string %q to put %q after", after, key)
	}
	return encodeLike(data, text)
}

func stringAt(text, key string) (start, end int) {
	_ = scan(text, func(p place) { // past a limit, the key is just not found
		if len(p.path) != 1 || p.value == 0 || p.value == len(text) || !strings.EqualFold(p.path[0], key) {
			return
		}
		if quote := text[p.value]; quote == '"' || quote == '\'' {
			literal := scanner{text: text, at: p.value}
			literal.skipString()
			start, end = p.value, literal.at
		}
	})
	return start, end
}
