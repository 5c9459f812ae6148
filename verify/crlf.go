package verify

import (
	"bytes"
	"crypto/sha256"

	"github.com/atomcache/atomcache/atom"
)

// maxCRLFSize bounds the work and memory spent on explaining a mismatch.
const maxCRLFSize = 16 << 20

// lineEndingRemedy says so if other line endings would give the wanted hash. Otherwise it returns "".
func (c Content) lineEndingRemedy(schemes []Scheme, want atom.Digest) string {
	for _, scheme := range schemes {
		switch {
		case scheme == Canonical: // It ignores line endings.
		case c.matchesWithEnding(scheme, "\n", want):
			return "they would match but for their CRLF line endings; check the source out with core.autocrlf=false"
		case c.matchesWithEnding(scheme, "\r\n", want):
			return "the hash was made with CRLF line endings, and the files have LF; its publisher must hash them again"
		}
	}
	return ""
}

func (c Content) matchesWithEnding(scheme Scheme, ending string, want atom.Digest) bool {
	sum, size := sha256.New(), int64(0)
	for _, file := range c.covered(scheme) {
		var content bytes.Buffer
		if size += file.Size; size > maxCRLFSize || c.writeFile(&content, file, false) != nil {
			return false
		}
		data := content.Bytes()
		if !bytes.Contains(data, []byte{0}) { // Git converts no file with a NUL either.
			data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
			data = bytes.ReplaceAll(data, []byte("\n"), []byte(ending))
		}
		sum.Write(data)
	}
	return atom.Digest(sum.Sum(nil)) == want
}
