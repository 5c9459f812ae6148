package cache

import (
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/verify"
)

const (
	maxValidity   = time.Minute
	staleValidity = time.Second
	checkRetry    = 10 * time.Minute
)

// permanent decides whether an atom has no TTL. before is its record so far, if it has one.
func permanent(m *atom.Manifest, before policy.Record) bool {
	switch {
	case !m.Lifecycle.Superseded():
		return m.Lifecycle.Released()
	case before.Exists():
		return before.Permanent
	}
	release, _, _ := strings.Cut(m.ID.Version, "+")
	return m.ContentHash != "" && !strings.Contains(release, "-draft")
}

// expiry returns the zero time for an atom that does not expire.
func (c *Cache) expiry(record policy.Record, pinned bool) time.Time {
	switch {
	case record.Permanent || pinned || c.DraftTTL < 0:
		return time.Time{}
	case record.ValidatedAt.After(c.now().Add(min(c.DraftTTL, time.Minute))):
		return time.Unix(0, 0) // by a clock that was ahead, so its age is unknown
	}
	return record.ValidatedAt.Add(c.DraftTTL)
}

func (c *Cache) expired(record policy.Record, pinned bool) bool {
	expiry := c.expiry(record, pinned)
	return !expiry.IsZero() && !c.now().Before(expiry)
}

func (c *Cache) staleAllowed() bool { return c.Stale != StaleNever && c.DraftTTL != 0 }

// nextCheck returns when to ask about the lifecycle of an atom that never expires, or the zero time.
// It is called with c.mu held.
func (e *Entry) nextCheck(pinned bool) time.Time {
	c := e.cache
	if c.LifecycleCheck < 0 || (!e.record.Permanent && !pinned) {
		return time.Time{}
	}
	next := e.record.CheckedAt.Add(c.LifecycleCheck)
	for _, later := range []time.Time{e.checkAfter, e.record.CheckFailedAt.Add(min(c.LifecycleCheck, checkRetry))} {
		if later.After(next) {
			next = later
		}
	}
	return next
}

// ValidFor is how long the Entry may be served without another Get.
func (e *Entry) ValidFor() time.Duration {
	c := e.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.standing != current {
		return 0
	}
	now, pinned := c.now(), c.pinOf(e.id) != nil
	expiry := c.expiry(e.record, pinned)
	if !expiry.IsZero() && e.staleUntil.After(expiry) {
		expiry = e.staleUntil
	}
	limits := []time.Time{e.servedAt.Add(maxValidity), expiry, e.nextCheck(pinned)}
	if pinned {
		limits = append(limits, c.honoured[e.id].until)
	}
	for _, key := range c.Trust[e.id.Catalog].Keys {
		if key.ExpiresAt.After(e.servedAt) {
			limits = append(limits, key.ExpiresAt)
		}
	}
	validity := maxValidity
	for _, limit := range limits {
		if !limit.IsZero() {
			validity = min(validity, limit.Sub(now))
		}
	}
	return max(validity, 0)
}

// objection says why a sound entry may not be served to this caller.
func (c *Cache) objection(e *Entry, pin verify.Pin) error {
	if pin != nil {
		if err := CheckPin(e.id, pin, e.files); err != nil {
			return err
		}
	}
	return c.checkQuorum(e, e.snapshot().Canonical)
}

func (c *Cache) checkQuorum(e *Entry, fromCanonical bool) error {
	trust := c.Trust[e.id.Catalog]
	if len(trust.Keys) == 0 || (e.unsignedDraft && fromCanonical) {
		return nil
	}
	return trust.Quorum(e.id.Class, e.signers, c.now())
}

// CheckPin names the file that differs from a pin, and how to update the pin.
func CheckPin(id atom.ID, pin verify.Pin, files []atom.File) error {
	if difference := pin.Difference(files); difference != "" {
		return atom.Errorf(atom.PinMismatch, "not the pinned content: %s; to take the change, run "+
			"`atoms cache fetch --refresh %s` without --lock, then write the lock file anew with `atoms cache lock`", difference, id)
	}
	return nil
}

// checkRemembered holds a permanent atom to its first content. Its manifest may change, as its lifecycle does.
func checkRemembered(id atom.ID, before policy.Record, files []atom.File) error {
	var pin verify.Pin
	for _, file := range before.Files {
		if i, ok := atom.FindFile(files, file.Name); ok && file.Name == atom.ManifestName {
			file = files[i]
		}
		pin = append(pin, file)
	}
	if difference := pin.Difference(files); difference != "" {
		return rewrittenError(id, difference)
	}
	return nil
}

func rewrittenError(id atom.ID, how string) error {
	return atom.Errorf(atom.HashMismatch,
		"not the content that was published under this ID: %s; if you trust the change, run `atoms cache purge %s`", how, id)
}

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
