package cache

import (
	"context"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/local"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/verify"
)

// Entry is a hold on one verified version of an atom. Its bytes never change, and stay readable
// until its Release, even if the atom is replaced or purged meanwhile.
type Entry struct {
	version *local.Version
	cache   *Cache
}

// Files describes the atom's files, sorted by name. The caller must not change them.
func (e *Entry) Files() []atom.File { return e.version.Files }

// Executable reports whether a file is a script with a #! line, or an ELF program.
func (e *Entry) Executable(file atom.File) bool { return e.version.Executable(file) }

// CachedAt is when these bytes arrived.
func (e *Entry) CachedAt() time.Time { return e.version.Record().CachedAt }

// ValidatedAt is when a source last gave or confirmed these bytes.
func (e *Entry) ValidatedAt() time.Time { return e.version.Record().ValidatedAt }

// Permanent reports whether the ID will always stand for these files.
func (e *Entry) Permanent() bool { return e.version.Record().Permanent }

// Outdated reports whether the ID no longer stands for this version.
func (e *Entry) Outdated() bool { return e.version.Status() != local.Current }

// Withdrawn reports whether the atom was purged or retired, and not merely replaced.
func (e *Entry) Withdrawn() bool { return e.version.Status() == local.Withdrawn }

// Hold returns another hold on the same version, which needs its own Release.
func (e *Entry) Hold() *Entry { return &Entry{version: e.version.Hold(1), cache: e.cache} }

// Release ends the hold. It does not block.
func (e *Entry) Release() { e.version.Release() }

// OnDisk reports whether this version is, or once was, the atom's entry in the store.
func (e *Entry) OnDisk() bool { return e.version.WasStored() }

// AwaitStored returns once the atom is on disk, or the disk has refused it.
func (e *Entry) AwaitStored(ctx context.Context) { e.cache.local.AwaitCommit(ctx, e.version.ID) }

// Info describes the atom.
func (e *Entry) Info() Info { return e.cache.Listing.describe(e.version.ID, e.version.Record()) }

// Attributes describe the atom, by name.
func (e *Entry) Attributes() map[string]string {
	record := e.version.Record()
	return map[string]string{
		"lifecycle":    string(record.Lifecycle),
		"content_hash": record.ContentHash,
		"source":       e.cache.catalogs.sourceName(e.version.ID.Catalog, record.Source),
		"cached_at":    record.CachedAt.Format(time.RFC3339),
		"verification": verification(e.version.Scheme),
	}
}

// ValidFor is how long a reader may be served this version without another Get.
func (e *Entry) ValidFor() time.Duration {
	if e.Outdated() {
		return 0
	}
	state := e.version.State()
	pin, pinnedUntil := e.cache.pins.forReaders(state.ID)
	now := e.cache.Now()
	validity := e.cache.Rules.ValidFor(state, policy.Request{Pin: pin}, now)
	if !pinnedUntil.IsZero() {
		validity = max(min(validity, pinnedUntil.Sub(now)), 0)
	}
	return validity
}

// Pinned returns what a lock file says to pin this version.
func (e *Entry) Pinned() (*verify.Pinned, error) {
	manifest, err := verify.PinManifest(readManifest(e.version.Open, e.Files()))
	return &verify.Pinned{Files: e.Files(), Commit: e.version.Record().Commit, Manifest: manifest}, err
}

// CheckPin returns nil if this version is what a pin allows.
func (e *Entry) CheckPin(pin *verify.Pinned) error {
	return policy.CheckPin(e.version.ID, pin, e.Files(), manifestFor(pin, e.version.Open, e.Files()))
}

// PinForReaders holds this version for the mount's readers for an hour, unless a command replaces or purges it.
func (e *Entry) PinForReaders() {
	if !e.Outdated() {
		e.cache.pins.hold(e.version.ID, &verify.Pinned{Files: e.Files(), Commit: e.version.Record().Commit})
	}
}
