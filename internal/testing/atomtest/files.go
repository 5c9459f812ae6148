// Package atomtest makes atoms, origins and faults for tests.
package atomtest

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/atomcache/atomcache/atom"
)

// Flags of the tests that use chance.
var (
	Long = flag.Bool("long", false, "make the long runs of the model, crash and soak tests")
	Seed = flag.Uint64("seed", 1, "seed of the model, crash and soak tests")
)

// Files are an atom's files, by name.
type Files map[string]string

// Atom returns assets with a manifest that declares them and holds their concatenated hash.
// Lines of more go at the manifest's top level.
func Atom(id string, lifecycle atom.Lifecycle, assets Files, more ...string) Files {
	return Unhashed(id, lifecycle, assets, append([]string{fmt.Sprintf("content_hash = %q", assets.Hash())}, more...)...)
}

// Unhashed is Atom without the hash.
func Unhashed(id string, lifecycle atom.Lifecycle, assets Files, more ...string) Files {
	name, version, _ := strings.Cut(id, "@")
	var declared []string
	for _, name := range slices.Sorted(maps.Keys(assets)) {
		declared = append(declared, fmt.Sprintf("%q", name))
	}
	lines := append([]string{fmt.Sprintf("id = %q\nversion = %q\nlifecycle = %q\nfiles = [%s]",
		name, version, lifecycle, strings.Join(declared, ", "))}, more...)
	return assets.With(atom.ManifestName, strings.Join(lines, "\n")+"\n")
}

// Simple is an atom whose one asset is a.txt.
func Simple(id string, lifecycle atom.Lifecycle, text string) Files {
	return Atom(id, lifecycle, Files{"a.txt": text})
}

// Hashed returns the bytes that the concatenated scheme hashes.
func (f Files) Hashed() string {
	var all strings.Builder
	for _, name := range slices.Sorted(maps.Keys(f)) {
		if name != atom.ManifestName {
			all.WriteString(f[name])
		}
	}
	return all.String()
}

// Hash is the content hash under the concatenated scheme.
func (f Files) Hash() string { return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(f.Hashed()))) }

// With returns a copy with one file set.
func (f Files) With(name, content string) Files {
	changed := Files{}
	maps.Copy(changed, f)
	changed[name] = content
	return changed
}

// Without returns a copy that lacks one file.
func (f Files) Without(name string) Files {
	changed := maps.Clone(f)
	delete(changed, name)
	return changed
}

// Described lists the files with their sizes and digests.
func (f Files) Described() (files []atom.File) {
	for _, name := range slices.Sorted(maps.Keys(f)) {
		files = append(files, atom.File{Name: name, Size: int64(len(f[name])), Digest: sha256.Sum256([]byte(f[name]))})
	}
	return files
}

// Write puts the files in dir, in place of those with their names.
func (f Files) Write(t testing.TB, dir string) {
	t.Helper()
	for name, content := range f {
		path := filepath.Join(dir, name)
		Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		_ = os.Remove(path) // it may be read-only
		Check(t, os.WriteFile(path, []byte(content), 0o644))
	}
}

// Read returns every file below the top of a tree.
func Read(tree fs.FS) (Files, error) {
	files := Files{}
	err := fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(tree, name)
		files[name] = string(data)
		return err
	})
	return files, err
}

// Saved returns text as editors save it, by the name of each form.
func Saved(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	wide := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(crlf)
		return encoded
	}
	return map[string]string{
		"bom": "\ufeff" + text, "crlf": crlf,
		"utf16le": wide(unicode.LittleEndian, unicode.UseBOM), "utf16be": wide(unicode.BigEndian, unicode.UseBOM),
		"utf16-unmarked": wide(unicode.LittleEndian, unicode.IgnoreBOM),
	}
}

// Filler returns size bytes that differ by label and by position.
func Filler(label string, size int) string {
	var text strings.Builder
	for line := 0; text.Len() < size; line++ {
		fmt.Fprintf(&text, "%s %d\n", label, line)
	}
	return text.String()[:size]
}
