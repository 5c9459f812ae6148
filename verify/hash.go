// Package verify decides whether an atom's files are the right ones: by content hash,
// by signatures and quorum, and by the pins of a lock file. It uses no network.
package verify

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
)

// Reader gives the bytes of one file.
type Reader interface {
	io.ReaderAt
	io.Closer
}

// Content is an atom to be checked. The caller vouches that Files describes what Open gives.
type Content struct {
	Manifest *atom.Manifest
	Files    []atom.File // sorted by name, atom.toml included
	Open     func(name string) (Reader, error)
}

// Scheme says which bytes a content hash was computed over.
type Scheme string

// The schemes, and the two ways to have none.
const (
	Asset        Scheme = "asset"        // the first asset
	Concatenated Scheme = "concatenated" // every file but atom.toml, in order of name
	Canonical    Scheme = "canonical"    // the same, with text files normalised
	Unhashed     Scheme = "none"         // the manifest has no hash, and needs none
	Mismatched   Scheme = "mismatched"   // no scheme gives the manifest's hash
)

// Hash checks that the atom is complete and finds the scheme that gives its content hash.
// If none does, it returns Mismatched and an error of the kind atom.HashMismatch.
func Hash(c Content) (Scheme, error) {
	m := c.Manifest
	if err := m.CheckComplete(c.Files); err != nil {
		return "", err
	}
	if m.ContentHash == "" && m.Lifecycle.Released() {
		return "", atom.Errorf(atom.Invalid,
			"a %s atom needs a content_hash; its publisher can add one with `atoms canonicalize`", m.Lifecycle)
	} else if m.ContentHash == "" {
		return Unhashed, nil
	}
	var want atom.Digest
	if err := want.UnmarshalText([]byte(m.ContentHash)); err != nil {
		return "", err
	}
	schemes := []Scheme{Concatenated}
	if m.Asset != "" {
		schemes = []Scheme{Asset, Concatenated}
	}
	if strings.Contains(m.ContentHash, ":") {
		schemes = append(schemes, Canonical)
	}
	var got atom.Digest
	for _, scheme := range schemes {
		var err error
		if got, err = Sum(c, scheme); err != nil {
			return "", err
		} else if got == want {
			return scheme, nil
		}
	}
	remedy := cmp.Or(c.lineEndingRemedy(schemes, want), c.mismatchRemedy())
	return Mismatched, atom.Errorf(atom.HashMismatch, "content hash mismatch: %s gives %s, but the files give %s; %s",
		atom.ManifestName, want, got, remedy)
}

func (c Content) mismatchRemedy() string {
	for _, file := range c.Files {
		if _, declared := slices.BinarySearch(c.Manifest.Declared, file.Name); !declared {
			return fmt.Sprintf("they include the undeclared %q, which may not belong there", file.Name)
		}
	}
	if c.Manifest.Lifecycle == atom.Draft {
		return "after an edit, its publisher must run `atoms canonicalize --force`; or set accept_mismatched_drafts"
	}
	return "the source has a damaged or altered copy"
}

// Sum computes the content hash under one scheme.
func Sum(c Content, scheme Scheme) (atom.Digest, error) {
	if files := c.covered(scheme); len(files) == 1 && scheme != Canonical {
		return files[0].Digest, nil
	}
	sum := sha256.New()
	err := c.writeHashed(sum, scheme)
	return atom.Digest(sum.Sum(nil)), err
}

// Uncovered lists the files, other than atom.toml, that a hash under scheme says nothing about.
func Uncovered(c Content, scheme Scheme) []string {
	var names []string
	for _, file := range c.Files {
		if file.Name != atom.ManifestName && !c.covers(scheme, file.Name) {
			names = append(names, file.Name)
		}
	}
	return names
}

func (c Content) covers(scheme Scheme, name string) bool {
	if scheme == Asset {
		return c.Manifest != nil && name == c.Manifest.Asset
	}
	return (scheme == Concatenated || scheme == Canonical) && name != atom.ManifestName
}

func (c Content) covered(scheme Scheme) []atom.File {
	var files []atom.File
	for _, file := range c.Files {
		if c.covers(scheme, file.Name) {
			files = append(files, file)
		}
	}
	return files
}

func (c Content) writeHashed(w io.Writer, scheme Scheme) error {
	for _, file := range c.covered(scheme) {
		if err := c.writeFile(w, file, scheme == Canonical); err != nil {
			return err
		}
	}
	return nil
}

func (c Content) writeFile(w io.Writer, file atom.File, normalised bool) error {
	if c.Open == nil {
		return atom.Errorf(atom.Usage, "the content has no Open, so %q cannot be read", file.Name)
	}
	r, err := c.Open(file.Name)
	if err != nil {
		return err
	}
	defer r.Close()
	if normalised {
		return normalise(w, r, file.Size, int(min(file.Size+1, blockSize)))
	}
	_, err = io.Copy(w, io.NewSectionReader(r, 0, file.Size))
	return err
}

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
