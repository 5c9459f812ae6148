package verify

import (
	"crypto/sha256"
	"fmt"
	"io"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// StatementContext is the ML-DSA context string of a whole-atom signature, and the first line of its statement.
// Other signatures have an empty context, so a signed file that only looks like a statement proves nothing.
const StatementContext = "atoms whole-atom signature v1"

// Statement returns the text that a signature with covers = "atom" is over. It gives the atom's ID and version, and
// each file's digest and name as sha256sum prints them. The digest of atom.toml leaves out the signatures.
func Statement(c Content) ([]byte, error) {
	i, listed := atom.FindFile(c.Files, atom.ManifestName)
	if !listed || c.Manifest == nil || c.Open == nil {
		return nil, atom.Errorf(atom.Invalid, "the atom has no %s to read", atom.ManifestName)
	}
	manifest, err := c.readManifest(c.Files[i])
	if err != nil {
		return nil, err
	}
	top, err := tomlfile.Parse(atom.ManifestName, manifest, atom.MaxManifestSize)
	if err != nil {
		return nil, atom.Errorf(atom.Invalid, "%w", err)
	}
	unsigned, err := top.Without(isSignature)
	if err != nil {
		return nil, atom.Errorf(atom.Invalid, "%s: %w", atom.ManifestName, err)
	}
	files := slices.Clone(c.Files)
	files[i].Digest = sha256.Sum256(unsigned)

	statement := fmt.Appendf(nil, "%s\n%s\n", StatementContext, c.Manifest.ID)
	for _, file := range files {
		// A line break in a name could pass for the line of another file.
		if err := atom.CheckFileNames([]string{file.Name}); err != nil {
			return nil, err
		}
		statement = fmt.Appendf(statement, "%x  %s\n", file.Digest[:], file.Name)
	}
	return statement, nil
}

var signatureKeys = []string{"signatures", "signature"}

// isSignature chooses the [[signatures]] and [signature.<key>] tables for Table.Without. A key directly under
// [signature] is no part of a signature: a manifest may declare files there, as in any other top-level table.
func isSignature(path []string, header bool) bool {
	if !slices.Contains(signatureKeys, path[0]) {
		return false
	}
	if header {
		return len(path) <= 2
	}
	return len(path) == 3
}

// readManifest returns the bytes of atom.toml, if they are still the ones that file describes.
func (c Content) readManifest(file atom.File) ([]byte, error) {
	r, err := c.Open(file.Name)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	data, err := io.ReadAll(io.NewSectionReader(r, 0, min(file.Size, atom.MaxManifestSize)))
	if err == nil && sha256.Sum256(data) != file.Digest {
		return nil, atom.Errorf(atom.Corrupt, "%q changed while it was read", file.Name)
	}
	return data, err
}
