package atom

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/internal/text/printable"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// Manifest is what the cache needs from an atom.toml.
type Manifest struct {
	ID           ID
	Lifecycle    Lifecycle
	ContentHash  string   // as written; empty, or a valid Digest
	SupersededBy string   // safe to print
	Asset        string   // the first asset, if any
	Declared     []string // every file that it names, and atom.toml; sorted
	Signatures   []Signature
}

// Signature is one signature as a manifest gives it, not yet checked.
type Signature struct {
	KeyID, Algorithm string
	Value            string // base64
	OverHashText     bool   // over the text of content_hash, rather than the bytes that it hashes
	OverAtom         bool   // over the whole atom: its ID, its manifest, and every file's name and bytes
}

// ParseManifest reads an atom.toml in UTF-8 or UTF-16. Unknown keys are ignored.
func ParseManifest(data []byte) (*Manifest, error) {
	top, err := tomlfile.Parse(ManifestName, data, MaxManifestSize)
	if errors.Is(err, tomlfile.ErrLimit) {
		return nil, Errorf(OverLimit, "%w", err)
	} else if err != nil {
		return nil, Errorf(Invalid, "%w", err)
	}
	m := &Manifest{ID: readID(top)}
	hashed := strings.TrimSpace(top.Lenient().String("content_hash")) != ""
	if m.Lifecycle, err = ManifestLifecycle(required(top, "lifecycle"), hashed); err != nil {
		top.Fail("lifecycle", err.Error())
	}
	m.readSuccessor(top)
	// A retirement must be heard, whatever else is wrong with the manifest.
	if m.Lifecycle == Retired {
		if m.readFiles(top.Lenient()); CheckFileNames(m.Declared) != nil {
			m.Asset, m.Declared = "", nil
		}
	} else {
		m.readHash(top)
		m.readFiles(top)
		m.readSignatures(top.Lenient())
	}
	if err := top.Err(); err != nil {
		return nil, Errorf(Invalid, "%w", err)
	}
	if err := CheckFileNames(m.Declared); err != nil {
		return nil, err
	}
	return m, nil
}

// Admit refuses a manifest that is for another ID, or that is retired.
func (m *Manifest) Admit(id ID) error {
	switch {
	case m == nil:
		return errNoManifest()
	case m.ID != id:
		return Errorf(Invalid, "%s is for %s, not for %s; its publisher must correct id and version", ManifestName, m.ID, id)
	case m.Lifecycle == Retired && m.SupersededBy != "":
		return Errorf(Withdrawn, "the atom is retired; use %s", m.SupersededBy)
	case m.Lifecycle == Retired:
		return Errorf(Withdrawn, "the atom is retired; use another version")
	}
	return nil
}

// CheckComplete names a declared file that is not among files.
func (m *Manifest) CheckComplete(files []File) error {
	if m == nil {
		return errNoManifest()
	}
	for _, name := range m.Declared {
		if _, ok := FindFile(files, name); !ok {
			return Errorf(Invalid, "the atom is incomplete: %s declares %q, which is missing; its publisher must add it",
				ManifestName, name)
		}
	}
	return nil
}

func errNoManifest() error { return Errorf(Invalid, "the atom has no %s", ManifestName) }

func required(table tomlfile.Table, key string) string {
	if !table.Has(key) {
		table.Fail(key, "is missing; add it above the first [table]")
	}
	return table.String(key)
}

func readID(top tomlfile.Table) ID {
	name, version, versioned := strings.Cut(required(top, "id"), "@")
	declared := required(top, "version")
	if versioned && version != declared {
		top.Fail("id", "its version differs from the key version; leave it out")
	}
	id, err := ParseID(name + "@" + declared)
	if err != nil && !versionPattern.MatchString(declared) {
		top.Fail("version", err.Error())
	} else if err != nil {
		top.Fail("id", err.Error())
	}
	return id
}

func (m *Manifest) readHash(top tomlfile.Table) {
	written := top.String("content_hash")
	if strings.TrimSpace(written) == "" {
		return
	}
	m.ContentHash = written
	if err := new(Digest).UnmarshalText([]byte(written)); err != nil {
		top.Fail("content_hash", err.Error())
	}
}

func (m *Manifest) readSuccessor(top tomlfile.Table) {
	if !m.Lifecycle.Superseded() && m.Lifecycle != Retired {
		return
	}
	for _, table := range append([]tomlfile.Table{top}, payloadTables(top)...) {
		m.SupersededBy = cmp.Or(m.SupersededBy, printable.Clip(table.Lenient().String("superseded_by"), 300))
	}
}

func payloadTables(top tomlfile.Table) []tomlfile.Table {
	var tables []tomlfile.Table
	for _, key := range top.Keys() {
		if top.IsTable(key) {
			tables = append(tables, top.Table(key))
		}
	}
	return tables
}

func (m *Manifest) readFiles(top tomlfile.Table) {
	m.Declared = []string{ManifestName}
	declare := func(names ...string) {
		for _, name := range names {
			if name != "" {
				m.Declared = append(m.Declared, strings.TrimPrefix(name, "./"))
			}
		}
	}
	declareArrays := func(table tomlfile.Table) {
		declare(table.Lenient().Strings("assets")...)
		declare(table.Lenient().Strings("files")...)
	}
	declareArrays(top)
	for _, table := range payloadTables(top) {
		asset := table.String("asset")
		m.Asset = cmp.Or(m.Asset, strings.TrimPrefix(asset, "./"))
		declare(asset, table.String("asset_source"))
		declareArrays(table)
	}
	slices.Sort(m.Declared)
	m.Declared = slices.Compact(m.Declared)
}

// A malformed signature is no reason to refuse a manifest: it just counts toward no quorum.
func (m *Manifest) readSignatures(top tomlfile.Table) {
	byKey := top.Table("signature")
	for _, keyID := range byKey.Keys() {
		if byKey.IsTable(keyID) {
			block := byKey.Table(keyID)
			m.Signatures = append(m.Signatures, Signature{
				KeyID: keyID, Algorithm: block.String("algorithm"), Value: block.String("value"),
			})
		}
	}
	for _, block := range top.Tables("signatures") {
		signature := Signature{KeyID: block.String("signer_key_id"), Algorithm: block.String("algorithm")}
		covers := strings.ToLower(block.String("covers"))
		signature.OverAtom, signature.OverHashText = covers == "atom", covers != "atom"
		if covers == "atom" || covers == "content_hash" {
			signature.Value = block.String("signature")
		}
		m.Signatures = append(m.Signatures, signature)
	}
}
