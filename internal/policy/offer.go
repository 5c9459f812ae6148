package policy

import (
	"encoding/json"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// Offer is the atom that one source gave. It is complete, and has passed CheckFiles and its content hash.
type Offer struct {
	Source     string
	Canonical  bool
	Validators json.RawMessage

	// Unchanged says that the files are those of the cached copy. The fields below are then not set.
	Unchanged bool
	Manifest  *atom.Manifest
	Files     []atom.File
	Copy      Copy
	Uncovered []string // The files that no signature says anything about.
}

// Accept decides whether to Keep the cached copy or to Replace it. After Refuse, the next source is asked.
func (r Rules) Accept(s State, req Request, offer Offer, now time.Time) Decision {
	if offer.Unchanged {
		if err := r.CheckSignatures(s.ID, *s.Copy, offer.Canonical, now); err != nil {
			return refuse(err)
		}
		return Decision{Action: Keep, Record: confirmed(s.Record, offer, now)}
	}
	if s.Record.Permanent && offer.Manifest.Lifecycle == atom.Draft {
		return refuse(rewrittenError(s.ID, "it is now called a draft"))
	}
	if err := r.CheckSignatures(s.ID, offer.Copy, offer.Canonical, now); err != nil {
		return refuse(err)
	}
	record := NewRecord(offer.Manifest, offer.Files, s.Record, now)
	if !offer.Canonical {
		if err := r.checkMirror(s, req, offer); err != nil {
			return refuse(err)
		}
		record = fromMirror(record, s.Record)
	}
	return Decision{Action: Replace, Record: confirmed(record, offer, now)}
}

// checkMirror holds the rules that apply to mirrors alone.
func (r Rules) checkMirror(s State, req Request, offer Offer) error {
	if KnownFiles(s, req) != nil {
		return nil // CheckFiles has compared every file.
	}
	// A mirror must not pass off files of its own beside a signed one.
	if len(r.Trust[s.ID.Catalog].Keys) > 0 && len(offer.Uncovered) > 0 {
		return atom.Errorf(atom.BadSignature, "no signature covers %q, so a mirror cannot supply the atom; "+
			"pin it, or have it hashed with `atoms canonicalize`", offer.Uncovered[0])
	}
	return nil
}

// fromMirror takes back from a new record what only a canonical source may change.
func fromMirror(record, before Record) Record {
	switch {
	case before.Permanent:
		// The mirror may be behind on the lifecycle.
		record.CheckedAt = before.CheckedAt
		if before.Lifecycle.Superseded() {
			record.Lifecycle, record.SupersededBy = before.Lifecycle, before.SupersededBy
		}
	case before.Canonical:
		// Otherwise one answer during an outage could freeze a canonical draft for good.
		record.Permanent = false
	}
	return record
}

// confirmed notes that a source has just given or confirmed the record's files.
func confirmed(record Record, offer Offer, now time.Time) Record {
	record.Source, record.Validators, record.ValidatedAt = PortableName(offer.Source), offer.Validators, now
	if offer.Canonical {
		record.Canonical, record.CheckedAt = true, now
		record.Permanent = record.Permanent || record.Lifecycle.Released()
	}
	return record
}
