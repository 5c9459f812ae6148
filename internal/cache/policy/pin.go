package policy

import (
	"cmp"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// A pinned read goes by digest. It has a record of its own, which never expires, and from the atom's name it takes only
// the lifecycle. Anyone can write a lock file, so nothing that a pin leads to may change what the name stands for,
// unless the name's own sources would have given it to any reader.

// PinFor returns the pin that a read is held to, if any: that of the cache's lock file, which may be nil, or its own.
func PinFor(lock verify.LockFile, id atom.ID, own *verify.Pinned) (*verify.Pinned, error) {
	pin := lock[id]
	switch {
	case lock == nil:
		return own, nil
	case pin == nil:
		return nil, atom.Errorf(atom.NotPinned,
			"not in the lock file; pin it with `atoms add`, and then run the job or program again, or `atoms reload` a mount")
	case own != nil && !slices.Equal(own.Files, pin.Files):
		return nil, atom.Errorf(atom.PinMismatch,
			"the mount's lock file pins other content (%s); mount with this lock file, or if it is the same one, run `atoms reload`", own.Files.Difference(pin.Files))
	}
	return pin, nil
}

// CheckPin names the file that differs from a pin, and how to update the pin. A nil pin allows anything.
func CheckPin(id atom.ID, pin *verify.Pinned, files []atom.File, manifest []byte) error {
	if pin == nil {
		return nil
	}
	if difference := pin.Difference(files, manifest); difference != "" {
		return atom.Errorf(atom.PinMismatch,
			"not the pinned content: %s; to take the change, run `atoms update %s`", difference, id)
	}
	return nil
}

// MayMeet reports whether a record's files are the pinned ones, or differ in an atom.toml that the pin may allow.
// Such a change counts only if a source gave it, and not if it is from the commit of another pin.
func MayMeet(pin *verify.Pinned, record Record) bool {
	mayDiffer := pin.Manifest != nil && (!record.FromCommit || (pin.Commit != "" && record.Commit == pin.Commit))
	return slices.EqualFunc(pin.Files, record.Files, func(pinned, file atom.File) bool {
		return pinned.Name == file.Name && (pinned.Digest == file.Digest || (file.Name == atom.ManifestName && mayDiffer))
	})
}

// PinnedRecord brings the record of pinned files up to date with what is known of their name.
// Files that are permanent under the name need no other record.
func PinnedRecord(own, name Record) Record {
	switch {
	case name.Permanent && slices.Equal(name.Files, own.Files):
		return name
	case name.Confirmed() && name.CheckedAt.After(own.CheckedAt):
		if !own.uncheckedCommit() { // The atom may have been published since the name was heard of.
			own.CheckedAt = name.CheckedAt
		}
		if name.Lifecycle.Superseded() || (name.Canonical && takesLifecycle(Record{Lifecycle: own.Lifecycle}, name.Lifecycle)) {
			own.Lifecycle, own.SupersededBy = name.Lifecycle, name.SupersededBy
		}
	}
	own.Permanent, own.Canonical = false, own.Canonical && !name.Permanent
	return own
}

// acceptPinned is Accept for an offer that has the pinned files.
func (r Rules) acceptPinned(s State, pin *verify.Pinned, offer Offer, now time.Time) Decision {
	if s.Retired != nil && !offer.isPresentAnswer() {
		return reject(s.Retired)
	}
	action, record, known := Keep, s.Record, s.Copy
	if !offer.Unchanged {
		action, record, known = Replace, NewRecord(offer.Manifest, offer.Files, Record{}, now), &offer.Copy
		record.LFSPointers = offer.LFSPointers
	}
	var heardAt time.Time
	if offer.tellsLifecycle() {
		heardAt = offer.heardAt(now)
	}
	record.Source, record.Validators, record.Commit = PortableName(offer.Source), offer.Validators, cmp.Or(offer.Commit, record.Commit)
	record.Permanent, record.Canonical, record.FromCommit = false, offer.Canonical, offer.FromCommit
	if offer.FromCommit && offer.Head != nil {
		record = AfterCheck(record, offer.Head, nil, heardAt).Record
	}
	record.CheckedAt = heardAt
	record = PinnedRecord(record, s.Name)
	if err := r.CheckSignatures(s.ID, *known, record.Canonical, now); err != nil {
		if pin.Commit != "" && pin.NeedsManifest(record.Files) { // The commit's may have the signatures that this one lacks.
			return Decision{Action: Ask, Err: err}
		}
		return reject(err)
	}
	return Decision{Action: action, Record: record}
}

// tellsLifecycle reports whether pinned files came with the word of the canonical source that speaks for their atom,
// which another cache may pass on. If not, a lifecycle check is due at once.
func (o Offer) tellsLifecycle() bool {
	return ((o.Canonical && !o.Outranked) || o.FromCache) && (!o.FromCommit || o.Head != nil)
}

// isPresentAnswer reports whether a reader without a pin would have got the same from the same source.
func (o Offer) isPresentAnswer() bool { return !o.FromCommit && !o.Partial && !o.Outranked }

// NameFor decides whether files that were fetched for a pin also become the name's entry, and with what record.
// s is the name's state. Only a command replaces an entry, since a job should change nothing for the name's readers.
func (r Rules) NameFor(s State, terms Terms, hasEntry bool, offer Offer, now time.Time) (Record, bool) {
	speaksForName := offer.Canonical || (!s.HasCanonicalSource && !s.Record.Exists())
	mayReplace := terms.Command && !terms.postpones(s.Record, now)
	if !speaksForName || !offer.isPresentAnswer() || (hasEntry && !mayReplace) || (s.Record.Retirement != "" && !terms.Refresh) {
		return Record{}, false
	}
	unpinned := Terms{Sources: terms.Sources}
	decision := r.Accept(s, unpinned, offer, now)
	decision.Record.Unasked = len(offer.Missed) > 0
	return decision.Record, decision.Action == Replace && CheckFiles(s, unpinned, offer.Canonical, offer.Files, nil) == nil
}

// Place returns the record under which `cache fetch --lock` puts pinned files at their ID's path, although no source
// has given them as its present answer. They count as expired, so any other reader has the sources asked first.
func Place(id atom.ID, pinned, name Record) (Record, error) {
	switch difference := verify.Pin(name.Files).Difference(pinned.Files); {
	case name.Permanent && difference == "":
		return name, nil // Its entry was evicted.
	case name.Permanent:
		return Record{}, atom.Errorf(atom.HashMismatch, "the pin is not the content that was published under this ID: %s; "+
			"read it under `atoms run --lock`, or if you trust it, run `atoms cache purge %s`", difference, id)
	}
	return Unconfirmed(pinned), nil
}

// Unconfirmed turns the record of pinned files into one for a name that no source has said them for.
func Unconfirmed(pinned Record) Record {
	pinned.Permanent, pinned.ValidatedAt, pinned.ModifiedAt, pinned.Validators = false, time.Time{}, time.Time{}, nil
	return pinned
}
