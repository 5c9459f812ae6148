package policy

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// Record is what is known about an atom beyond its files. The store saves it as JSON, which is part
// of the root's format: add fields, but change none.
type Record struct {
	Files        []atom.File    `json:"files,omitempty"`
	ContentHash  string         `json:"content_hash,omitempty"`
	Lifecycle    atom.Lifecycle `json:"lifecycle"` // The latest heard, which may be newer than the cached manifest.
	SupersededBy string         `json:"superseded_by,omitempty"`
	Retirement   string         `json:"retirement,omitempty"` // The refusal, once a canonical source has retired it.
	Permanent    bool           `json:"permanent,omitempty"`  // It never expires, and its files may never change.

	Source     string          `json:"source,omitempty"` // A PortableName; empty if another tool wrote the entry.
	Canonical  bool            `json:"canonical,omitempty"`
	Validators json.RawMessage `json:"validators,omitempty"` // The ETags and dates that Source gave the files.

	Sources string `json:"sources,omitempty"` // It is their Fingerprint, as of ValidatedAt.
	Commit  string `json:"commit,omitempty"`  // Source had the files at this commit, if it is a repository.

	// FromCommit says that only a pin's commit gave the files, and anyone may have made that.
	FromCommit bool `json:"from_commit,omitempty"`
	// LFSPointers names the files that are only Git LFS pointers, in an atom whose publisher gave no hash.
	LFSPointers []string `json:"lfs_pointers,omitempty"`
	// Missed names the files that the source may or may not have, since it has given no definite answer about them.
	Missed []string `json:"missed,omitempty"`
	// Unasked says that the source was not even asked about those, since the atom was fetched for a pin.
	Unasked bool `json:"unasked,omitempty"`

	// These tell a mirror's older copy of a draft from a newer one.
	ModifiedAt time.Time     `json:"modified_at,omitzero"` // It is by the source's clock.
	Earlier    []atom.Digest `json:"earlier,omitempty"`    // The latest versions that these files replaced.

	CachedAt      time.Time `json:"cached_at,omitzero"`
	ValidatedAt   time.Time `json:"validated_at,omitzero"` // A source last gave or confirmed the files.
	CheckedAt     time.Time `json:"checked_at,omitzero"`   // The lifecycle was last heard.
	CheckFailedAt time.Time `json:"check_failed_at,omitzero"`
	VerifiedAt    time.Time `json:"verified_at,omitzero"`
}

// NewRecord describes files that arrived at the given time. before is the atom's record so far.
func NewRecord(m *atom.Manifest, files []atom.File, before Record, at time.Time) Record {
	return Record{
		Files: files, ContentHash: m.ContentHash, Lifecycle: m.Lifecycle, SupersededBy: m.SupersededBy,
		Permanent: permanent(m, before),
		CachedAt:  at, ValidatedAt: at, CheckedAt: at, VerifiedAt: at,
	}
}

// permanent decides whether an atom never expires.
func permanent(m *atom.Manifest, before Record) bool {
	switch {
	case before.Permanent || m.Lifecycle.Released():
		return true
	case !m.Lifecycle.Superseded() || before.Exists():
		return false // A deprecated atom keeps the TTL that it had.
	}
	// It was deprecated before we first saw it, so we have to infer what it was until then.
	release, _, _ := strings.Cut(m.ID.Version, "+")
	return m.ContentHash != "" && !strings.Contains(release, "-draft")
}

// Size is that of the atom's files together.
func (r Record) Size() int64 { return atom.TotalSize(r.Files) }

// Lasting reports whether the record must outlive the atom's files.
func (r Record) Lasting() bool { return r.Permanent || r.Retirement != "" }

// Confirmed is false for files that are under a name only because a pin asked for them.
func (r Record) Confirmed() bool { return !r.ValidatedAt.IsZero() }

// FromOtherSources reports whether the files are the answer of sources that the catalog no longer has.
func (r Record) FromOtherSources(terms Terms) bool {
	switch {
	case terms.Sources == (Sources{}):
		return false
	case r.Sources == "": // An earlier release has noted only the one source.
		return r.Source != "" && !slices.Contains(strings.Split(terms.Sources.Names, "\n"), r.Source)
	}
	return r.Sources != terms.Sources.Fingerprint
}

// Exists tells a record from the zero Record.
func (r Record) Exists() bool { return r.Lifecycle != "" }

// PortableName is a source's name as the root may hold it. A root may be copied or served,
// so a path on this machine is replaced by its hash.
func PortableName(source string) string {
	if !filepath.IsAbs(source) && !strings.Contains(source, "file://") {
		return source
	}
	return fmt.Sprintf("folder:%.6x", sha256.Sum256([]byte(source)))
}
