package atom

import (
	"bytes"
	"path"
	"slices"
	"strings"
)

// litterPatterns match lower-case names. The list must not change: it decides which files a
// generated atom.toml declares, and lock files pin those bytes.
var litterPatterns = []string{
	".ds_store", "._*", "__macosx", ".appledouble", "icon\r", // macOS
	"thumbs.db", "ehthumbs.db", "desktop.ini", "*:zone.identifier", // Windows
	".directory", ".nfs*", ".fuse_hidden*", // Linux
	"*~", ".*.sw[op]", ".#*", "#*#", ".~lock.*#", // editors
	".git",
}

// IsLitter reports whether a file, or a folder on its path, is one that file managers, editors and
// filesystems leave behind, such as .DS_Store. Litter is no part of an atom, unless the manifest
// declares it or the content hash needs it.
func IsLitter(name string) bool {
	for part := range strings.SplitSeq(strings.ToLower(name), "/") {
		matches := func(pattern string) bool {
			matched, _ := path.Match(pattern, part) // It fails only for a bad pattern.
			return matched
		}
		if slices.ContainsFunc(litterPatterns, matches) {
			return true
		}
	}
	return false
}

// MaxLFSPointerSize is how much of a file's start IsLFSPointer needs. Every pointer is smaller.
const MaxLFSPointerSize = 1024

// IsLFSPointer reports whether a file that starts with head is the note that Git LFS keeps in a
// repository in place of a large file.
func IsLFSPointer(head []byte) bool {
	return len(head) < MaxLFSPointerSize &&
		bytes.HasPrefix(head, []byte("version https://git-lfs.github.com/spec/")) &&
		bytes.Contains(head, []byte("\noid sha256:"))
}
