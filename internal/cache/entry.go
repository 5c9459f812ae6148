package cache

import (
	"context"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// Entry is a hold on one verified version of an atom. Its bytes never change, and stay readable
// until its Release, even if the atom is replaced or purged meanwhile.
type Entry struct {
	version *local.Version
	pin     *verify.Pinned // It is nil if the atom was asked for by its name alone.
	cache   *Cache
}

// Files describes the atom's files, sorted by name. The caller must not change them.
func (e *Entry) Files() []atom.File { return e.version.Files }

// Executable reports whether a file is a script with a #! line, or an ELF program.
func (e *Entry) Executable(file atom.File) bool { return e.version.Executable(file) }

// CachedAt is the time that readers see on the files: when these bytes arrived, unless a job says otherwise.
func (e *Entry) CachedAt() time.Time {
	if job := e.cache.Job; job != nil && job.Date != nil {
		return job.Date(e.version.ID, e.version.Record().CachedAt)
	}
	return e.version.Record().CachedAt
}

// ValidatedAt is when a source last gave or confirmed these bytes.
func (e *Entry) ValidatedAt() time.Time { return e.version.Record().ValidatedAt }

// Permanent reports whether the ID will always stand for these files.
func (e *Entry) Permanent() bool { return e.version.Record().Permanent }

// Mutable reports whether the sources may come to have other files, so that these could not be fetched again.
func (e *Entry) Mutable() bool { return e.version.Mutable() }

// Digest is that of the files, as a pin gives it.
func (e *Entry) Digest() atom.Digest { return e.version.Digest() }

// Outdated reports whether another Get would give another version, or none.
func (e *Entry) Outdated() bool { return e.version.Status() != local.Current }

// Withdrawn reports whether the atom was purged or retired, and not merely replaced.
func (e *Entry) Withdrawn() bool { return e.version.Status() == local.Removed }

// Hold returns another hold on the same version, which needs its own Release.
func (e *Entry) Hold() *Entry { return &Entry{version: e.version.Hold(1), pin: e.pin, cache: e.cache} }

// Release ends the hold. It does not block.
func (e *Entry) Release() { e.version.Release() }

// OnDisk reports whether another process could find this version, or once could.
func (e *Entry) OnDisk() bool { return e.version.OnDisk() }

// AwaitStored returns once the atom is on disk, or the disk has refused it.
func (e *Entry) AwaitStored(ctx context.Context) { e.cache.local.AwaitCommit(ctx, e.version) }

// Info describes the atom.
func (e *Entry) Info() Info { return e.cache.Listing.describe(e.version.ID, e.version.Record(), e.pin) }

// Warnings are those that Get gives about the atom, except that it is stale.
func (e *Entry) Warnings() []string { return policy.ContentWarnings(e.version.State(nil)) }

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
	c := e.cache
	return c.Rules.ValidFor(e.version.State(nil), c.complete(e.version.ID, Request{Pin: e.pin}).terms, c.Now())
}

// ReadAt reads verified bytes of one of the entry's files; at its end it reads fewer, without error.
// If they are damaged on disk, it repairs the atom and reads the same bytes from the new copy.
func (e *Entry) ReadAt(ctx context.Context, file atom.File, p []byte, offset int64) (int, error) {
	n, damage := e.version.ReadAt(file, p, offset)
	if atom.KindOf(damage) != atom.Corrupt {
		return n, damage
	}
	c, id := e.cache, e.version.ID
	// The files may only be on their way from the name to the content.
	err := c.local.WithLock(ctx, id, func() error {
		n, damage = e.version.ReadAt(file, p, offset)
		return nil
	})
	if err != nil {
		return 0, err
	} else if atom.KindOf(damage) != atom.Corrupt {
		return n, damage
	}
	req := c.complete(id, Request{Caller: self, Pin: e.pin})
	req.rehash = true
	repaired, err := c.lookup(ctx, id, req)
	if err != nil {
		return 0, atom.Errorf(atom.Corrupt, "%w, and fetching it again failed: %s", damage, err.Error())
	}
	defer repaired.Release()
	if !slices.Contains(repaired.Files, file) {
		return 0, atom.Errorf(atom.Corrupt, "%w, and its source no longer has those bytes; open it again", damage)
	}
	return repaired.ReadAt(file, p, offset)
}

// Reopen returns files that were served before, only to read them. No rule takes those from a reader who has them open.
// If the store has lost them, they are fetched by their digest. The caller must Release them.
func (c *Cache) Reopen(ctx context.Context, id atom.ID, files []atom.File) (_ *Entry, err error) {
	pin, version := &verify.Pinned{Files: files}, c.local.Reopen(id, files)
	if locked := c.Lock[id]; locked != nil {
		pin.Commit = locked.Commit
	}
	if version == nil {
		if version, err = c.lookup(ctx, id, c.complete(id, Request{Caller: self, Pin: pin})); err != nil {
			return nil, err
		}
	}
	return &Entry{version: version, pin: pin, cache: c}, nil
}

// CompareWithSource returns nil if a source still has this very version. It changes nothing in the cache.
func (e *Entry) CompareWithSource(ctx context.Context, caller Caller, offline bool) error {
	c, id := e.cache, e.version.ID
	releaseSlot, err := c.slots.For(caller.UID)(ctx)
	if err != nil {
		return err
	}
	defer releaseSlot()
	req := c.complete(id, Request{Caller: caller, Offline: offline})
	state, same := c.state(id, req, local.Found{Version: e.version}), false
	err = c.trySources(ctx, req.ref(id), mirror.Scope{Offline: req.Offline}, func(source Asked) error {
		stage := c.local.Stage()
		defer stage.Discard()
		offer, _, err := c.fetchOffer(ctx, source, stage, state, req, e.version)
		same = offer.Unchanged
		return err
	})
	if err == nil && !same {
		return atom.Errorf(atom.PinMismatch, "its source has other content now")
	}
	return err
}
