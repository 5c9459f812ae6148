package cache

import (
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/verify"
)

// Info describes an atom. The fields after TTLStatus are set by the commands that learn them.
type Info struct {
	ID          string         `json:"id"`
	Path        string         `json:"path"` // set by the caller, who may see the root elsewhere
	Lifecycle   atom.Lifecycle `json:"lifecycle,omitempty"`
	ContentHash *string        `json:"content_hash,omitempty"` // nil: not cached
	CachedAt    time.Time      `json:"cached_at,omitzero"`
	TTLStatus   string         `json:"ttl_status,omitempty"`

	Size         int64          `json:"size,omitempty"`
	Source       string         `json:"source,omitempty"`
	SupersededBy string         `json:"superseded_by,omitempty"`
	ExpiresAt    time.Time      `json:"expires_at,omitzero"`
	Verification string         `json:"verification,omitempty"`
	VerifiedAt   time.Time      `json:"verified_at,omitzero"`
	HashScheme   verify.Scheme  `json:"hash_scheme,omitempty"`
	Uncovered    []string       `json:"uncovered_files,omitempty"`
	Signatures   string         `json:"signatures,omitempty"`
	Files        []atom.File    `json:"files,omitempty"`
	Refusal      *store.Refusal `json:"refusal,omitempty"`
}

// Summary describes a cached atom without verifying it. It writes nothing.
func (l *Listing) Summary(id atom.ID) Info {
	held := l.local.InUse(id)
	defer held.Release()
	if held != nil && held.Unstored() {
		return l.describe(id, held.Record(), nil)
	}
	record, _ := l.local.Record(id)
	if !record.Exists() && !l.Has(id) {
		record = l.pinnedRecord(id)
	}
	if record.Exists() && !l.Retired(id) {
		pin := l.options.Lock[id]
		if pin != nil && !policy.MayMeet(pin, record) {
			pin = nil
		}
		return l.describe(id, record, pin)
	}

	// There is no record of these files, so their manifest has to tell.
	size, written := l.disk.Measure(store.Name(id))
	data, _ := l.disk.PeekManifest(id)
	m, err := atom.ParseManifest(data)
	if err != nil {
		m = &atom.Manifest{Lifecycle: "unknown"}
	} else if record.Retirement != "" {
		m.Lifecycle = atom.Retired
	}
	info := l.describe(id, policy.NewRecord(m, nil, policy.Record{}, written), l.options.Lock[id])
	info.Size = size
	return info
}

func (l *Listing) describe(id atom.ID, record policy.Record, pin *verify.Pinned) Info {
	info := Info{
		ID: id.String(), Lifecycle: record.Lifecycle, ContentHash: &record.ContentHash, SupersededBy: record.SupersededBy,
		CachedAt: toSecond(record.CachedAt), Size: record.Size(), Source: l.catalogs.sourceName(id.Catalog, record.Source),
	}
	if record.Permanent || record.Lifecycle == atom.Retired {
		info.TTLStatus = "permanent"
		return info
	}
	rules, reader, now := l.options.Rules, policy.Terms{Pin: pin, Sources: l.catalogs.identities[id.Catalog]}, l.options.Now()
	info.TTLStatus, info.ExpiresAt = "fresh", toSecond(rules.Expiry(record, reader, now))
	if rules.Expired(record, reader, now) {
		info.TTLStatus = "expired"
	}
	return info
}

func toSecond(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }

// verification is the word for how an atom's content hash was checked.
func verification(scheme verify.Scheme) string {
	switch scheme {
	case verify.Unhashed:
		return "unhashed"
	case verify.Mismatched:
		return "mismatched"
	default:
		return "verified"
	}
}
