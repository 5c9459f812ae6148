package verify

import (
	"bytes"
	"slices"
	"strconv"
	"strings"

	"github.com/atomcache/atomcache/atom"
)

// parseUnedited reads a valid lock file that is exactly as Encode wrote it, several times as fast as a TOML parser.
// It returns nil for any other. It can be lax about the syntax, since it checks that Encode gives the same bytes again.
func parseUnedited(data []byte) LockFile {
	lock, pinned := LockFile{}, &Pinned{}
	for line := range strings.Lines(string(data)) {
		parts := strings.Split(line, `"`) // The quoted values are at the odd positions.
		switch {
		case len(parts) == 3 && parts[0] == "id = ":
			id, err := atom.ParseID(parts[1])
			if err != nil {
				return nil
			}
			pinned = &Pinned{}
			lock[id] = pinned
		case len(parts) == 3 && parts[0] == "wanted = ":
			pinned.Notes.Wanted = parts[1]
		case line == "indirect = true\n":
			pinned.Notes.Indirect = true
		case parts[0] == "refs = [":
			for i := 1; i < len(parts); i += 2 {
				pinned.Notes.Refs = append(pinned.Notes.Refs, parts[i])
			}
		case parts[0] == "source = { url = ":
			o := &pinned.Notes.Origin
			keys := map[string]*string{parts[0]: &o.URL, ", ref = ": &o.Ref, ", subdir = ": &o.Subdir, ", layout = ": &o.Layout}
			for i := 1; i < len(parts) && keys[parts[i-1]] != nil; i += 2 {
				*keys[parts[i-1]] = parts[i]
			}
		case len(parts) == 3 && parts[0] == "commit = ":
			pinned.Commit = parts[1]
		case len(parts) == 5 && parts[0] == "  { name = ":
			digits := strings.TrimSuffix(strings.TrimPrefix(parts[2], ", size = "), ", digest = ")
			size, _ := strconv.ParseUint(digits, 10, 63)
			pinned.Files = append(pinned.Files, atom.File{Name: parts[1], Size: int64(size), Digest: digestOrZero(parts[3])})
		case len(parts) >= 5 && parts[0] == "manifest = { unsigned = ":
			pinned.Manifest = &ManifestPin{Unsigned: digestOrZero(parts[1]), Undeprecated: digestOrZero(parts[3])}
			list := &pinned.Manifest.Signatures
			for i := 5; i < len(parts); i += 2 {
				if strings.Contains(parts[i-1], "signature_tables") {
					list = &pinned.Manifest.SignatureTables
				}
				*list = append(*list, digestOrZero(parts[i]))
			}
		}
	}
	for _, pinned := range lock {
		if !slices.IsSortedFunc(pinned.Files, byName) || checkPinnedNames(pinned.Files) != nil {
			return nil
		}
	}
	if !bytes.Equal(lock.Encode(), data) {
		return nil
	}
	return lock
}

func digestOrZero(text string) (digest atom.Digest) {
	_ = digest.UnmarshalText([]byte(text))
	return digest
}
