package cache

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// Lease is store.Store.LeasePins on the cache's store.
func (c *Cache) Lease(lock verify.LockFile) (end func()) { return c.disk.LeasePins(lock) }

// Pinned returns what a lock file says to pin this version.
func (e *Entry) Pinned() (*verify.Pinned, error) {
	at, _ := atom.FindFile(e.Files(), atom.ManifestName) // Every version has one.
	data := make([]byte, e.Files()[at].Size)
	if _, err := e.ReadAt(e.cache.tasks.Context(), e.Files()[at], data, 0); err != nil {
		return nil, err
	}
	manifest, err := verify.PinManifest(data)
	return &verify.Pinned{Files: e.Files(), Commit: e.version.Record().Commit, Manifest: manifest}, err
}

// CheckPin returns nil if this version is what a pin allows.
func (e *Entry) CheckPin(pin *verify.Pinned) error { return e.version.CheckPin(pin) }

// Retain is Cache.Retain for this version.
func (e *Entry) Retain(ctx context.Context) {
	if !e.Permanent() { // That spares hashing it again.
		e.AwaitStored(ctx) // A reader is served before that.
		e.cache.Retain(ctx, e.version.ID, e.Files())
	}
}

// Retain stores a draft as pinned content if the root has these files, so that they outlast its name. It asks no source.
func (c *Cache) Retain(ctx context.Context, id atom.ID, files []atom.File) {
	req := c.complete(id, Request{Caller: self, Pin: &verify.Pinned{Files: files}, Command: true})
	req.terms.CacheOnly = true
	version, _ := c.lookup(ctx, id, req) // Without it, the pin's files are fetched when they are needed.
	version.Release()
}

// FlushRetained makes what Retain has stored for pins outlast a power cut, unless a commit can give that again.
func (c *Cache) FlushRetained(pins verify.LockFile) {
	var keys []store.Key
	for id, pin := range pins {
		hasCommit := pin.Commit != "" && slices.ContainsFunc(c.Sources[id.Catalog], mirror.Source.TakesRef)
		if key := store.Content(id, pin.Files); !hasCommit && c.disk.Has(key.Dir()) {
			keys = append(keys, key)
		}
	}
	if len(keys) > 0 {
		_ = c.disk.Flush(keys) // As for Retain, the pins are right without it.
	}
}

// Place puts the files of a pinned Entry at their ID's path, for those who read the root as plain files.
// It reports whether a present source has given them under that name. Such a draft stays there for an hour, except for
// the owner's commands. req is for what may have to be fetched first.
func (e *Entry) Place(ctx context.Context, req Request) (confirmed bool, err error) {
	confirmed, err = e.place(ctx)
	switch {
	case errors.Is(err, fs.ErrNotExist): // A prune or an eviction that began before the caller's lease has taken them.
		req.Pin = e.pin
		again, err := e.cache.Get(ctx, e.version.ID, req)
		if err != nil {
			return false, err
		}
		defer again.Release()
		return again.place(ctx)
	case atom.KindOf(err) == atom.BadSignature: // The copy at the path lacks signatures, and only the sources may replace it.
		req.Pin = nil
		if named, failure := e.cache.Get(ctx, e.version.ID, req); failure == nil {
			named.Release()
			return e.place(ctx)
		}
	}
	return confirmed, err
}

func (e *Entry) place(ctx context.Context) (confirmed bool, err error) {
	c, id := e.cache, e.version.ID
	err = c.local.WithLock(ctx, id, func() error {
		found := c.local.Load(local.Ref{ID: id}, true)
		defer found.Version.Release()
		if found.Version != nil && found.Version.CheckPin(e.pin) == nil && !found.Version.Unstored() {
			c.tidy(found)
			err := c.Rules.Usable(found.Version.State(nil), policy.Terms{}, c.Now())
			confirmed = err == nil && c.postponeExpiry(id, found.Version.Record())
			return err
		} else if kind := atom.KindOf(found.Err); kind == atom.Withdrawn || kind == atom.Storage {
			return found.Err
		}
		name := found.Name
		if found.Adopted {
			name = found.Version.Record()
		}
		record, err := policy.Place(id, e.version.Record(), name)
		if err != nil {
			return err
		}
		confirmed = record.Permanent
		return c.local.Place(e.version, record)
	})
	return confirmed, err
}

// postponeExpiry reports whether readers will get a name's files for the next hour. The caller holds the name's lock.
func (c *Cache) postponeExpiry(id atom.ID, record policy.Record) bool {
	key, now, terms := store.Content(id, record.Files), c.Now(), c.complete(id, Request{}).terms
	terms.Postponement = policy.Postponement{Digest: key.Digest, Until: now.Add(postponement)}
	if c.Rules.Expired(record, terms, now) { // Some causes, such as a change of source, outrank a postponement.
		return false
	} else if !record.Permanent {
		c.expiries.postpone(key, terms.Postponement.Until)
	}
	return true
}

// postponement is long enough for a script to read what it has fetched.
const postponement = time.Hour

// expiries are those that `cache fetch --lock` has put off. Otherwise the first read of a path that the command
// printed could replace the draft. Each comes with a lease, or an eviction would do the same.
type expiries struct {
	lease *store.Lease

	mu   sync.Mutex
	byID map[atom.ID]*postponed
}

type postponed struct {
	key   store.Key
	until time.Time
	timer *time.Timer
}

// postpone keeps the draft under a name, whose content is key, for an hour. The caller holds the name's lock.
func (x *expiries) postpone(key store.Key, until time.Time) {
	x.lease.Add(key)
	x.forget(key.ID)
	p := &postponed{key: key, until: until}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.byID[key.ID], p.timer = p, time.AfterFunc(postponement, func() { x.end(key.ID, p) })
}

func (x *expiries) of(id atom.ID) policy.Postponement {
	x.mu.Lock()
	defer x.mu.Unlock()
	if p := x.byID[id]; p != nil {
		return policy.Postponement{Digest: p.key.Digest, Until: p.until}
	}
	return policy.Postponement{}
}

func (x *expiries) forget(id atom.ID) { x.end(id, nil) }

// end does nothing if only is set, and another has taken its place.
func (x *expiries) end(id atom.ID, only *postponed) {
	x.mu.Lock()
	p := x.byID[id]
	ends := p != nil && (only == nil || only == p)
	if ends {
		delete(x.byID, id)
	}
	x.mu.Unlock()
	if ends {
		p.timer.Stop()
		x.lease.Drop(p.key)
	}
}

// Peek returns what the cache has of an atom, also if it has expired: the files with a digest, or without one those
// that readers get. It uses no network, and refuses what no reader may have. The caller must Release it.
func (c *Cache) Peek(ctx context.Context, id atom.ID, digest atom.Digest) (*Entry, error) {
	req, err := c.admit(id, Request{})
	if err != nil {
		return nil, err
	}
	return c.peek(ctx, id, digest, req)
}

// Cached is Peek for any atom that Listing.Cached names, which may be one that the lock file lacks.
func (u *Upkeep) Cached(ctx context.Context, id atom.ID) (*Entry, error) {
	return u.cache.peek(ctx, id, atom.Digest{}, u.cache.complete(id, Request{Pin: u.cache.Lock[id]}))
}

func (c *Cache) peek(ctx context.Context, id atom.ID, digest atom.Digest, req admitted) (*Entry, error) {
	ref := req.ref(id)
	if key := (store.Key{ID: id, Digest: digest}); !key.IsName() {
		record, _ := c.disk.ReadRecord(key)
		if !record.Exists() {
			record, _ = c.local.Record(id)
		}
		if store.Content(id, record.Files) != key {
			return nil, errNotCached
		}
		ref.Pin = &verify.Pinned{Files: record.Files} // The mount's own pin still has to allow these.
	}
	found := c.local.HoldOrLoad(ctx, ref)
	if found.Version == nil {
		return nil, cmp.Or(found.Err, error(errNotCached))
	}
	if err := c.Rules.Usable(c.state(id, req, found), req.terms, c.Now()); err != nil {
		found.Version.Release()
		return nil, err
	}
	return &Entry{version: found.Version, pin: ref.Pin, cache: c}, nil
}

// Beside each atom, a mount has folders that no listing shows, and that give what Peek does: <id>@<digest in hex>,
// and <id>@cached. Naming one fetches nothing and changes nothing.
const cachedTag = "cached"

// The extended attributes that such a folder has besides the usual ones.
const (
	ValidatedAtAttribute = "validated_at" // in RFC 3339
	PermanentAttribute   = "permanent"    // "true" or "false"
)

// CopyID returns the path of such a folder, in the form of an ID. A zero digest stands for what readers get.
func CopyID(id atom.ID, digest atom.Digest) atom.ID {
	tag := cachedTag
	if digest != (atom.Digest{}) {
		tag = hex.EncodeToString(digest[:])
	}
	id.Version += "@" + tag
	return id
}

// ParseCopyID undoes CopyID.
func ParseCopyID(path string) (id atom.ID, digest atom.Digest, ok bool) {
	at := max(strings.LastIndex(path, "@"), 0)
	id, err := atom.ParseID(path[:at])
	if err == nil && path[at+1:] != cachedTag {
		err = digest.UnmarshalText([]byte(path[at+1:]))
	}
	return id, digest, err == nil && CopyID(id, digest).String() == path
}
