package cache

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/store"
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

// Info describes the entry.
func (e *Entry) Info() Info { return e.cache.describe(e.id, e.snapshot()) }

func (c *Cache) describe(id atom.ID, record policy.Record) Info {
	info := Info{ID: id.String()}
	info.Lifecycle, info.ContentHash, info.SupersededBy = record.Lifecycle, &record.ContentHash, record.SupersededBy
	info.CachedAt, info.Size, info.Source = toSecond(record.CachedAt), record.Size(), c.sourceName(id, record.Source)
	pinned := c.Lock[id] != nil
	info.ExpiresAt = toSecond(c.expiry(record, pinned))
	switch {
	case record.Permanent || record.Lifecycle == atom.Retired:
		info.TTLStatus, info.ExpiresAt = "permanent", time.Time{}
	case c.expired(record, pinned):
		info.TTLStatus = "expired"
	default:
		info.TTLStatus = "fresh"
	}
	return info
}

func toSecond(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }

// Summary describes a cached atom without verifying it. It writes nothing.
func (c *Cache) Summary(id atom.ID) Info {
	if e := c.holdCurrent(id); e != nil {
		defer e.Release()
		if c.isUnstored(e) {
			return e.Info()
		}
	}
	record, _ := c.readRecord(id)
	if record.Exists() && !c.knownRetired(id) {
		return c.describe(id, record)
	}
	size, written := c.store.Measure(id)
	data, _ := c.store.PeekManifest(id)
	m, err := atom.ParseManifest(data)
	if err != nil {
		m = &atom.Manifest{Lifecycle: "unknown"}
	} else if record.Retirement != "" {
		m.Lifecycle = atom.Retired
	}
	info := c.describe(id, newRecord(verify.Content{Manifest: m}, policy.Record{}, written))
	info.Size = size
	return info
}

// portableName keeps a folder's path out of the root, which may be copied or served.
func portableName(source string) string {
	if !filepath.IsAbs(source) {
		return source
	}
	return fmt.Sprintf("folder:%.6x", sha256.Sum256([]byte(source)))
}

// sourceName undoes portableName, for a source that is still configured.
func (c *Cache) sourceName(id atom.ID, portable string) string {
	for _, source := range c.Sources[id.Catalog] {
		if portableName(source.Name()) == portable {
			return source.Name()
		}
	}
	return cmp.Or(portable, "unknown")
}
