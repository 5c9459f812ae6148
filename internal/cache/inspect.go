package cache

import (
	"context"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/verify"
)

var errNotCached = atom.Errorf(atom.NotCached, "not in the cache; get it with `atoms cache fetch`")

// Audit hashes an atom anew and describes it. Its error is why that copy cannot be served.
// It uses no network and writes nothing.
func (u *Upkeep) Audit(id atom.ID) (Info, error) {
	c := u.cache
	reader := c.complete(id, Request{Pin: c.Lock[id]})
	found := c.local.Rehash(reader.ref(id))
	if found.Version == nil && found.Err == nil && reader.Pin != nil {
		found = c.local.Rehash(local.Ref{ID: id}) // What the name has instead tells how the pin differs.
	}
	version := found.Version
	if version == nil {
		return u.describeUnusable(id, found.Err)
	}
	defer version.Release()
	state := c.state(id, reader, found)
	info := c.Listing.describe(id, state.Record, reader.Pin)
	info.Verification, info.VerifiedAt = verification(version.Scheme), toSecond(c.Now())
	info.HashScheme, info.Files = version.Scheme, version.Files
	content, err := version.Content()
	if err != nil {
		return info, err
	}
	info.Uncovered, info.Signatures = verify.Uncovered(content, version.Scheme), u.describeSignatures(state)
	if err := c.Rules.Usable(state, reader.terms, c.Now()); err != nil {
		info.Verification = string(atom.KindOf(err)) // A matching hash alone does not make it "verified".
		return info, err
	}
	return info, nil
}

func (u *Upkeep) describeSignatures(state policy.State) string {
	rules := u.cache.Rules
	switch {
	case len(rules.Trust[state.ID.Catalog].Keys) == 0:
		return "unchecked: the catalog has no [[trusted_key]]"
	case rules.CheckSignatures(state.ID, *state.Copy, state.Record.Canonical, u.cache.Now()) != nil:
		return "quorum not met"
	case state.Copy.UnsignedDraft:
		return "none: an unsigned draft from a canonical source"
	}
	return "quorum met; signed by " + strings.Join(state.Copy.Signatures.Signers, ", ")
}

// describeUnusable describes an atom that has no verified files. cause is nil if it has none at all.
func (u *Upkeep) describeUnusable(id atom.ID, cause error) (Info, error) {
	info := Info{ID: id.String()}
	if u.cache.Listing.Has(id) {
		info = u.cache.Listing.Summary(id)
	}
	switch atom.KindOf(cause) {
	case "":
		return info, errNotCached
	case atom.Withdrawn:
		info.Lifecycle, info.Verification = atom.Retired, string(atom.Retired)
	case atom.Corrupt:
		info.Verification, info.VerifiedAt = string(atom.Corrupt), toSecond(u.cache.Now())
		cause = atom.Errorf(atom.Corrupt, "the cached entry is corrupt: %w; run `atoms cache verify --repair`", cause)
	default:
	}
	return info, cause
}

// Inspect is Audit, with the atom's last refusal. Its error is why a reader would not get the atom.
func (u *Upkeep) Inspect(id atom.ID) (Info, error) {
	info, err := u.Audit(id)
	info.Refusal = u.cache.refusals.saved(id)
	if _, notAdmitted := u.cache.admit(id, Request{}); notAdmitted != nil {
		return info, notAdmitted
	}
	if info.Refusal == nil {
		return info, err
	}
	refusal := *info.Refusal.Cause
	wasOutage := refusal.Kind == atom.Unreachable
	switch {
	case err == nil && info.TTLStatus == "expired" && !wasOutage && !u.cache.Rules.StaleAllowed():
		refusal.Message = "the cached draft has expired, and its source's was refused: " + refusal.Message
		return info, &refusal
	case atom.KindOf(err) == atom.NotCached:
		return info, notCachedBecause(refusal)
	}
	return info, err
}

// InspectAlias is Inspect for an alias that stands for nothing in the cache. Its error tells the last refusal.
func (u *Upkeep) InspectAlias(alias atom.Alias) (Info, error) {
	info := Info{ID: alias.String(), Refusal: u.cache.refusals.saved(aliasAsID(alias))}
	if info.Refusal == nil {
		return info, errNotCached
	}
	return info, notCachedBecause(*info.Refusal.Cause)
}

func notCachedBecause(refusal atom.Error) error {
	refusal.Message = "not in the cache; it was refused: " + refusal.Message
	if refusal.Kind == atom.Unreachable {
		refusal.Kind = atom.NotCached // This command itself met no outage, so it must not exit as if it had.
	}
	return &refusal
}

// Verify is Audit, but it notes a success in the record, if the disk allows.
// It also returns the files that other tools have put in the entry, which with repair it removes.
func (u *Upkeep) Verify(ctx context.Context, id atom.ID, repair bool) (info Info, strays []string, err error) {
	if info, err = u.Audit(id); err != nil {
		return info, nil, err
	}
	disk := u.cache.disk
	err = u.cache.local.WithLock(ctx, id, func() error {
		if record, _ := disk.ReadRecord(store.Name(id)); slices.Equal(record.Files, info.Files) {
			record.VerifiedAt = u.cache.Now()
			_ = disk.UpdateRecord(store.Name(id), record)
			if repair {
				disk.RemoveStrays(id, record.Files)
			}
			strays = disk.Strays(id, record.Files)
		}
		return nil
	})
	return info, strays, err
}
