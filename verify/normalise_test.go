package verify

import (
	"bytes"
	"strings"
	"testing"
	"unicode/utf8"
)

// normaliseWhole is the definition, written for clarity.
func normaliseWhole(text string) string {
	if !utf8.ValidString(text) || strings.Contains(text, "\x00") {
		return text
	}
	lines := strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n")
	for i := range lines {
		lines[i] = strings.TrimRight(lines[i], " \t")
	}
	if text = strings.TrimRight(strings.Join(lines, "\n"), "\n"); text != "" {
		text += "\n"
	}
	return text
}

func normaliseStreamed(t *testing.T, text string, block int) string {
	var out bytes.Buffer
	if err := normalise(&out, strings.NewReader(text), int64(len(text)), block); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestNormalise(t *testing.T) {
	for text, want := range map[string]string{
		"": "", " \n\n": "", "a": "a\n", "a \t\r\n\rb  c\n\n\n": "a\n\nb  c\n", "\n a": "\n a\n",
		"a \r\n\x00": "a \r\n\x00", "caf\xe9 \r\n": "caf\xe9 \r\n",
	} {
		if got := normaliseStreamed(t, text, blockSize); got != want {
			t.Errorf("%q became %q, want %q", text, got, want)
		}
	}
}

func FuzzNormalise(f *testing.F) {
	for _, seed := range []string{"a \t \t b \r\n\r\n", "é😀 \r", "\xf0\x9f\x98", "x\r \ny"} {
		for block := range uint8(4) {
			f.Add(seed, block)
		}
	}
	f.Fuzz(func(t *testing.T, text string, block uint8) {
		if got, want := normaliseStreamed(t, text, int(block)+1), normaliseWhole(text); got != want {
			t.Fatalf("%q became %q, want %q", text, got, want)
		}
	})
}
