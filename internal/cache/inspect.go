package cache

import (
	"context"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/verify"
)

// rehash hashes an atom's files anew. The caller must Release the entry, if there is one. It writes nothing.
func (c *Cache) rehash(id atom.ID) finding {
	var found finding
	for range 2 { // without a lock, a replacement in progress can look like damage
		held := c.holdCurrent(id)
		found = c.examine(id, func(policy.Record) *Entry {
			if held != nil && c.isUnstored(held) {
				return held
			}
			return nil
		})
		if held != nil && held != found.entry {
			held.Release()
		}
		if found.entry != nil && found.entry != held {
			found.entry.holds = 1
		}
		if atom.KindOf(found.fault) != atom.Corrupt {
			break
		}
	}
	return found
}

// Inspect is Audit, with the atom's last refusal. It uses no network and writes nothing.
func (c *Cache) Inspect(id atom.ID) (Info, error) {
	info, err := c.Audit(id)
	refusal, refused := c.lastRefusal(id)
	if refused {
		info.Refusal = &refusal
	}
	if _, notAdmitted := c.admit(id, Access{}); notAdmitted != nil {
		return info, notAdmitted
	} else if refused && err == nil && info.TTLStatus == "expired" && refusal.Cause.Kind != atom.Unreachable {
		cause := *refusal.Cause
		cause.Message = "the cached draft has expired, and its source's was refused: " + cause.Message
		return info, &cause
	} else if refused && atom.KindOf(err) == atom.NotCached {
		cause := refusal.Cause
		kind := atom.NotCached // whatever kept it out, inspect itself met no outage
		if cause.Kind != atom.Unreachable {
			kind = cause.Kind
		}
		return info, &atom.Error{Kind: kind, Message: "not in the cache; it was refused: " + cause.Message, Answers: cause.Answers}
	}
	return info, err
}

// Audit hashes an atom anew and describes it. Its error is why that copy cannot be served.
func (c *Cache) Audit(id atom.ID) (Info, error) {
	found := c.rehash(id)
	e := found.entry
	if e == nil {
		return c.describeFault(id, found)
	}
	defer e.Release()
	info := e.Info()
	info.Verification, info.VerifiedAt, info.HashScheme, info.Files = verification(e.scheme), toSecond(c.now()), e.scheme, e.files
	content, err := c.contentOf(e.folder, e.files)
	if err != nil {
		return info, err
	}
	info.Uncovered = verify.Uncovered(content, e.scheme)
	switch err := c.checkQuorum(e, e.snapshot().Canonical); {
	case len(c.Trust[id.Catalog].Keys) == 0:
		info.Signatures = "unchecked: the catalog has no [[trusted_key]]"
	case err != nil:
		info.Signatures = "quorum not met"
	case e.unsignedDraft:
		info.Signatures = "none: an unsigned draft from a canonical source"
	default:
		info.Signatures = "quorum met; signed by " + strings.Join(e.signers, ", ")
	}
	return info, c.objection(e, c.Lock[id])
}

func (c *Cache) describeFault(id atom.ID, found finding) (Info, error) {
	info := Info{ID: id.String()}
	if c.store.Has(id.String()) {
		info = c.Summary(id)
	}
	switch atom.KindOf(found.fault) {
	case "":
		return info, atom.Errorf(atom.NotCached, "not in the cache; get it with `atoms cache fetch`")
	case atom.Withdrawn:
		info.Lifecycle, info.Verification = atom.Retired, string(atom.Retired)
	case atom.Corrupt:
		info.Verification, info.VerifiedAt = string(atom.Corrupt), toSecond(c.now())
		return info, atom.Errorf(atom.Corrupt, "the cached entry is corrupt: %w; run `atoms cache verify --repair`", found.fault)
	default:
	}
	return info, found.fault
}

// Verify is Audit, but it notes a success in the record, if the disk allows.
func (c *Cache) Verify(ctx context.Context, id atom.ID) (Info, error) {
	info, err := c.Audit(id)
	if err != nil {
		return info, err
	}
	return info, c.locked(ctx, id, func() error {
		record, _ := c.store.ReadRecord(id)
		if lastUse := c.store.LastUse(id); verify.Pin(record.Files).Difference(info.Files) == "" {
			if record.VerifiedAt = c.now(); c.store.WriteRecord(id, record) == nil {
				c.store.Touch(id, lastUse)
			}
		}
		return nil
	})
}
