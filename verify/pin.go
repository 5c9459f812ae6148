package verify

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// Pin is the exact files of one atom, sorted by name.
type Pin []atom.File

// Digest covers every file's name and bytes: it is the SHA-256 of what sha256sum prints for them.
func (p Pin) Digest() atom.Digest {
	var text []byte
	for _, file := range p {
		text = append(hex.AppendEncode(text, file.Digest[:]), "  "+file.Name+"\n"...)
	}
	return sha256.Sum256(text)
}

// Difference says how files first differ from the pin, or returns "" if they do not.
func (p Pin) Difference(files []atom.File) string {
	for _, want := range p {
		if i, ok := atom.FindFile(files, want.Name); !ok {
			return fmt.Sprintf("%q is missing", want.Name)
		} else if files[i].Digest != want.Digest {
			return fmt.Sprintf("%q differs", want.Name)
		}
	}
	for _, file := range files {
		if _, ok := atom.FindFile(p, file.Name); !ok {
			return fmt.Sprintf("%q is extra", file.Name)
		}
	}
	return ""
}

// Pinned is all that a lock file says of one atom.
type Pinned struct {
	Files Pin
	// Commit is where a repository had these files, in hex. It helps to find them, and proves nothing.
	Commit string
	// Manifest lets atom.toml be deprecated, or gain a signature. Without it, atom.toml may not change at all.
	Manifest *ManifestPin
	// Notes are for the commands that keep a lock file up to date. They have no bearing on what is served.
	Notes Notes
}

// Notes say why an atom is pinned, and where it came from.
type Notes struct {
	Wanted   string   // It is the query of the alias that was asked for, or "" for exactly this version.
	Indirect bool     // Nobody asked for the atom: it is there for those that refer to it.
	Refs     []string // They are the IDs and aliases of the pins that the atom refers to, sorted.
	Origin   Origin
}

// Origin is the keys of a [[source]] table that hold no credential. Nothing is fetched from it.
type Origin struct{ URL, Ref, Subdir, Layout string }

// ManifestPin holds the parts of an atom.toml apart, so that the ways in which it has changed can be told.
type ManifestPin struct {
	Unsigned     atom.Digest `json:"unsigned"`     // It covers the text without the signatures.
	Undeprecated atom.Digest `json:"undeprecated"` // It also leaves out lifecycle and superseded_by.
	// Signatures cover each signature's key ID, algorithm and value, and SignatureTables all of its keys.
	// An older pin has only the first, and an older program reads only those.
	Signatures      []atom.Digest `json:"signatures,omitempty"`
	SignatureTables []atom.Digest `json:"signature_tables,omitempty"`
}

// PinManifest describes the bytes of an atom.toml.
func PinManifest(data []byte) (*ManifestPin, error) {
	pin, _, err := pinManifest(data)
	return pin, err
}

func pinManifest(data []byte) (*ManifestPin, atom.Lifecycle, error) {
	m, err := atom.ParseManifest(data)
	if err != nil {
		return nil, "", err
	}
	top, _ := tomlfile.Parse(atom.ManifestName, data, atom.MaxManifestSize) // It fails only if ParseManifest does.
	unsigned, err := top.Without(isSignature)
	if err != nil {
		return nil, "", atom.Errorf(atom.Invalid, "%s: %w", atom.ManifestName, err)
	}
	undeprecated, err := top.Without(func(path []string, header bool) bool {
		return isSignature(path, header) || (!header && isDeprecation(path))
	})
	if err != nil {
		return nil, "", atom.Errorf(atom.Invalid, "%s: %w", atom.ManifestName, err)
	}
	pin := &ManifestPin{Unsigned: sha256.Sum256(unsigned), Undeprecated: sha256.Sum256(undeprecated)}
	for _, s := range m.Signatures {
		pin.Signatures = append(pin.Signatures, sha256.Sum256(fmt.Appendf(nil, "%q %q %q", s.KeyID, s.Algorithm, s.Value)))
	}
	tables, _ := top.TablesIn(signatureKeys...) // It fails only if Without does.
	for _, table := range tables {
		pin.SignatureTables = append(pin.SignatureTables, sha256.Sum256([]byte(table)))
	}
	return pin, m.Lifecycle, nil
}

// isDeprecation chooses the keys that a deprecation sets. superseded_by may stand in a top-level table too.
func isDeprecation(path []string) bool {
	return slices.Equal(path, []string{"lifecycle"}) || (len(path) <= 2 && path[len(path)-1] == "superseded_by")
}

// Allows reports whether an atom.toml is the pinned one, but for a deprecation or added signatures.
// A deprecation may also replace signatures, since one over the whole atom covers its lifecycle.
func (p *ManifestPin) Allows(data []byte) bool {
	now, lifecycle, err := pinManifest(data)
	switch {
	case p == nil || err != nil:
		return false
	case now.Unsigned == p.Unsigned:
		return hasAll(now.Signatures, p.Signatures) && hasAll(now.SignatureTables, p.SignatureTables)
	}
	return lifecycle.Superseded() && now.Undeprecated == p.Undeprecated
}

func hasAll(digests, wanted []atom.Digest) bool {
	return !slices.ContainsFunc(wanted, func(digest atom.Digest) bool { return !slices.Contains(digests, digest) })
}

// Difference says how files first differ from what is pinned, or returns "" if they do not.
// manifest is the bytes of their atom.toml. It is looked at only if NeedsManifest says so.
func (p *Pinned) Difference(files []atom.File, manifest []byte) string {
	if p == nil {
		return Pin(nil).Difference(files)
	}
	wanted := p.Files
	if p.NeedsManifest(files) && p.Manifest.Allows(manifest) {
		wanted = slices.Clone(wanted)
		i, _ := atom.FindFile(wanted, atom.ManifestName)
		wanted[i].Digest = sha256.Sum256(manifest)
	}
	return wanted.Difference(files)
}

// NeedsManifest reports whether files have another atom.toml than the pinned one, which may yet be allowed.
func (p *Pinned) NeedsManifest(files []atom.File) bool {
	if p == nil || p.Manifest == nil {
		return false
	}
	i, pinned := atom.FindFile(p.Files, atom.ManifestName)
	return pinned && !slices.Contains(files, p.Files[i])
}
