package atom

import (
	"crypto/sha256"
	"encoding/hex"
	"io/fs"
	"path"
	"slices"
	"strings"
	"unicode"
)

// ManifestName is the file that every atom has.
const ManifestName = "atom.toml"

// Limits on any atom.
const (
	MaxManifestSize = 1 << 20
	MaxFiles        = 1000
	MaxFolderDepth  = 8
)

// Digest is a SHA-256 sum. As text it is "sha256:" and lower-case hex.
type Digest [sha256.Size]byte

func (d Digest) String() string { return "sha256:" + hex.EncodeToString(d[:]) }

// MarshalText implements encoding.TextMarshaler.
func (d Digest) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText accepts either letter case, with or without the prefix.
func (d *Digest) UnmarshalText(text []byte) error {
	sum, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.Trim(string(text), " ")), "sha256:"))
	if err != nil || len(sum) != len(d) || len(text) > 100 {
		return Errorf(Invalid, "%q is not a SHA-256 sum: 64 hex digits, with or without \"sha256:\"", text)
	}
	copy(d[:], sum)
	return nil
}

// File describes one file of an atom. Lists of files are sorted bytewise by name.
type File struct {
	Name   string `json:"name"` // with "/" between folders
	Size   int64  `json:"size"`
	Digest Digest `json:"digest"`
}

// FindFile returns the position of name in a sorted list.
func FindFile(files []File, name string) (int, bool) {
	return slices.BinarySearchFunc(files, name, func(f File, name string) int { return strings.Compare(f.Name, name) })
}

// CheckFileNames refuses names that leave the folder, that cannot stand together, or that pass a limit.
func CheckFileNames(names []string) error {
	if len(names) > MaxFiles {
		return Errorf(OverLimit, "the atom is over the limit of %d files; split it", MaxFiles)
	}
	folders := map[string]bool{}
	for _, name := range names {
		parts := strings.Split(name, "/")
		switch {
		case !fs.ValidPath(name) || name == "." || strings.Contains(name, `\`):
			return Errorf(Invalid, "file name %q must be a plain path inside the atom's folder, with / between folders", name)
		case strings.ContainsFunc(name, unicode.IsControl):
			return Errorf(Invalid, "file name %q holds a control character; rename it", name)
		case len(parts)-1 > MaxFolderDepth:
			return Errorf(OverLimit, "file %q is over the limit of %d folders deep; move it up", name, MaxFolderDepth)
		case slices.ContainsFunc(parts, func(part string) bool { return len(part) > 255 }):
			return Errorf(OverLimit, "file name %q is over the limit of 255 bytes; shorten it", name)
		}
		for folder := path.Dir(name); folder != "."; folder = path.Dir(folder) {
			folders[folder] = true
		}
	}
	for _, name := range names {
		if folders[name] {
			return Errorf(Invalid, "%q is named as both a file and a folder; rename one", name)
		}
	}
	return nil
}

// TotalSize adds up the sizes of files.
func TotalSize(files []File) (size int64) {
	for _, file := range files {
		size += file.Size
	}
	return size
}
