package policy

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// maxEarlier is how many earlier versions of a draft a record remembers.
const maxEarlier = 8

// Offer is the atom that one source gave. It is complete, and has passed CheckFiles and its content hash.
type Offer struct {
	Source         string
	Canonical      bool
	FromCommit     bool           // It is from a pin's commit, and the source has moved on.
	Unconfirmed    bool           // No source vouches for it now. It is from a snapshot under --offline, or from another cache.
	FromCache      bool           // It is from another user's root, which has told when it was confirmed.
	PermanentThere bool           // With FromCache, that root holds it as permanent.
	Partial        bool           // It is the pinned files, and the source has others for the atom.
	Outranked      bool           // A source that comes first has other files, or was not asked.
	Head           *atom.Manifest // With FromCommit, this is what the source says of the atom now. It may be nil.
	Validators     json.RawMessage
	Commit         string
	ValidatedAt    time.Time // If the offer comes from a snapshot or another cache, this is when that was last confirmed.
	LFSPointers    []string
	Missed         []string
	ModifiedAt     time.Time // It is zero if the source does not tell.

	// Unchanged says that the files are those of the cached copy. The fields below are then not set.
	Unchanged bool
	Manifest  *atom.Manifest
	Files     []atom.File
	Copy      Copy
	Uncovered []string // The files that the content hash says nothing about.
}

// Accept decides whether to Keep the cached copy, to Replace it, or to Reject the offer and ask the next source.
// For a pin it may also say to Ask the same source for the pinned atom.toml, in place of the later one that it gave.
func (r Rules) Accept(s State, terms Terms, offer Offer, now time.Time) Decision {
	if terms.Pin != nil {
		return r.acceptPinned(s, terms.Pin, offer, now)
	}
	if r.confirmedNoLater(s, terms, offer, now) {
		return reject(atom.Errorf(atom.Inconclusive, "its copy of the draft was not confirmed any later than the cached one"))
	}
	if offer.Unchanged {
		if err := r.CheckSignatures(s.ID, *s.Copy, offer.Canonical, now); err != nil {
			return reject(err)
		}
		return r.unlessStale(Decision{Action: Keep, Record: confirmed(s.Record, terms, offer, now)}, terms, offer, now)
	}
	if err := checkPermanent(s, offer); err != nil {
		return reject(err)
	}
	if err := r.CheckSignatures(s.ID, offer.Copy, offer.Canonical, now); err != nil {
		return reject(err)
	}
	record := NewRecord(offer.Manifest, offer.Files, s.Record, now)
	record.LFSPointers, record.Earlier = offer.LFSPointers, earlierVersions(s, terms)
	if !offer.Canonical {
		if err := r.checkMirror(s, terms, offer, now); err != nil {
			return reject(err)
		}
		record.Missed = offer.Missed
		record = fromMirror(record, s.Record, offer)
	}
	return r.unlessStale(Decision{Action: Replace, Record: confirmed(record, terms, offer, now)}, terms, offer, now)
}

// Overtaken reports whether the name has become permanent or retired since a download for it began. That happens to
// a process that was stopped, and so lost its lock. What it has downloaded may be older, so it must look again.
func Overtaken(s State, name Record) bool {
	return (name.Permanent && !s.Record.Permanent) || (name.Retirement != "" && s.Retired == nil)
}

// confirmedNoLater reports whether a mirror's unconfirmed copy could only take the cached draft back in time. Accepting it would also
// hide the outage, so that each reader would have it sent again.
func (r Rules) confirmedNoLater(s State, terms Terms, offer Offer, now time.Time) bool {
	if !offer.Unconfirmed || offer.Canonical || offer.ValidatedAt.After(s.Record.ValidatedAt) {
		return false
	}
	return s.Copy != nil && !s.Record.Permanent && r.Usable(s, terms, now) == nil
}

// unlessStale rejects an offer that has expired already, if the config forbids stale drafts.
func (r Rules) unlessStale(accepted Decision, terms Terms, offer Offer, now time.Time) Decision {
	if offer.Unconfirmed && !r.StaleAllowed() && r.Expired(accepted.Record, terms, now) {
		return reject(atom.Errorf(atom.Inconclusive,
			"the kept copy of the draft has expired, and the config forbids stale drafts; pin it, or reach its source without --offline"))
	}
	return accepted
}

func reject(err error) Decision { return Decision{Action: Reject, Err: err} }

// checkMirror holds the rules that apply to mirrors alone.
func (r Rules) checkMirror(s State, terms Terms, offer Offer, now time.Time) error {
	if s.Record.Permanent {
		return nil // CheckFiles has compared every file.
	}
	if s.Copy != nil && !s.fromOtherMirrors(terms) && older(offer, s.Record) {
		return atom.Errorf(atom.Inconclusive, "it has an older copy of the draft than the cache has; update the mirror")
	}
	// A mirror must not pass off files of its own beside a signed one.
	trust := r.Trust[s.ID.Catalog]
	signedWhole := trust.Judge(s.ID.Class, offer.Copy.Signatures.WholeAtom(), now) == nil
	if len(trust.Keys) > 0 && len(offer.Uncovered) > 0 && !signedWhole {
		return atom.Errorf(atom.BadSignature, "no signature covers %q, so a mirror cannot supply the atom; "+
			"pin it, or have it signed with `atoms sign`", offer.Uncovered[0])
	}
	return nil
}

// fromOtherMirrors reports whether a catalog has only mirrors, and no longer those that gave the cached draft.
// A change to a canonical source leaves its mirrors as far behind as they were.
func (s State) fromOtherMirrors(terms Terms) bool {
	return !s.HasCanonicalSource && s.Record.FromOtherSources(terms)
}

// older reports whether an offer is known to be older than the cached draft, by its date or by its files.
func older(offer Offer, cached Record) bool {
	datedEarlier := !offer.ModifiedAt.IsZero() && offer.ModifiedAt.Before(cached.ModifiedAt)
	return datedEarlier || slices.Contains(cached.Earlier, verify.Pin(offer.Files).Digest())
}

// earlierVersions adds the files of a draft that is being replaced to those that came before them.
func earlierVersions(s State, terms Terms) []atom.Digest {
	replaced := s.Record
	if replaced.Permanent || !replaced.Confirmed() || s.fromOtherMirrors(terms) { // Either may be the newer.
		return nil
	}
	earlier := append(slices.Clone(replaced.Earlier), verify.Pin(replaced.Files).Digest())
	return earlier[max(len(earlier)-maxEarlier, 0):]
}

// fromMirror takes back from a new record what only a canonical source may change.
func fromMirror(record, before Record, offer Offer) Record {
	switch {
	case before.Permanent:
		// The mirror may be behind on the lifecycle.
		record.CheckedAt, record.Missed = before.CheckedAt, before.Missed
		if before.Lifecycle.Superseded() {
			record.Lifecycle, record.SupersededBy = before.Lifecycle, before.SupersededBy
		}
	case before.Canonical && before.Confirmed(), offer.FromCache && !offer.PermanentThere:
		// Otherwise one answer during an outage could freeze a canonical draft for good.
		record.Permanent = false
	}
	return record
}

// heardAt has a draft expire along with its snapshot.
func (o Offer) heardAt(now time.Time) time.Time {
	if !o.ValidatedAt.IsZero() && o.ValidatedAt.Before(now) {
		return o.ValidatedAt.UTC()
	}
	return now
}

// confirmed notes that a source has given or confirmed the record's files.
func confirmed(record Record, terms Terms, offer Offer, now time.Time) Record {
	heardAt := offer.heardAt(now)
	record.Source, record.Validators, record.ValidatedAt = PortableName(offer.Source), offer.Validators, heardAt
	record.Commit, record.Sources = cmp.Or(offer.Commit, record.Commit), terms.Sources.Fingerprint
	record.Unasked, record.FromCommit = false, false
	// A mirror's date for the same files is only when it copied them, so it does not replace one that is known.
	if (offer.Canonical || record.ModifiedAt.IsZero()) && offer.ModifiedAt.After(record.ModifiedAt) {
		record.ModifiedAt = slices.MinFunc([]time.Time{offer.ModifiedAt.UTC(), now}, time.Time.Compare)
	}
	if offer.Canonical {
		record.Canonical, record.CheckedAt, record.Missed = true, heardAt, offer.Missed
		record.Permanent = record.Permanent || record.Lifecycle.Released()
	}
	return record
}
