package printable

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestTextEscapesOnlyWhatCanAct(t *testing.T) {
	for text, want := range map[string]string{
		`plain "text" \ 日本語`:     `plain "text" \ 日本語`,
		"a\x1b[2Jb\r\n":          `a\x1b[2Jb\r\n`,
		"\u009b\u202e\x7f\xff\t": `\u009b\u202e\x7f\xff\t`,
	} {
		if got := Text(text); got != want {
			t.Errorf("Text(%q) = %s, want %s", text, got, want)
		}
	}
	if got := Clip("abcé", 4); got != "abc…" {
		t.Errorf("Clip cut to %q", got)
	}
}

func TestJSONKeepsItsMeaning(t *testing.T) {
	const text = "é\x7f\u009b\u202e\U000e0001"
	encoded, _ := json.Marshal(text)
	escaped := JSON(encoded)
	var decoded string
	if err := json.Unmarshal(escaped, &decoded); err != nil || decoded != text || strings.ContainsFunc(string(escaped), hidden) {
		t.Errorf("got %q, which decodes to %q, %v", escaped, decoded, err)
	}
}
