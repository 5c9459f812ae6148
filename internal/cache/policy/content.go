package policy

import (
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// Usable returns nil if the cached copy has the content and the signatures that the request needs,
// however old it is.
func (r Rules) Usable(s State, terms Terms, now time.Time) error {
	if err := CheckPin(s.ID, terms.Pin, s.Record.Files, s.Copy.Manifest); err != nil {
		return err
	}
	return r.CheckSignatures(s.ID, *s.Copy, s.Record.Canonical, now)
}

// CheckSignatures holds an atom to its catalog's quorum, if the catalog has trusted keys.
// Only a canonical source may supply a draft that has no signature at all.
func (r Rules) CheckSignatures(id atom.ID, c Copy, fromCanonical bool, now time.Time) error {
	trust := r.Trust[id.Catalog]
	if len(trust.Keys) == 0 || (c.UnsignedDraft && fromCanonical) {
		return nil
	}
	return trust.Judge(id.Class, c.Signatures, now)
}

// WantedFiles names the files to ask a source for, if a pin or the atom's permanence settles them.
// Sources differ in the undeclared files that they reveal, so those are asked for by name.
func WantedFiles(s State, terms Terms, canonical bool) (names []string) {
	var files []atom.File
	if terms.Pin != nil {
		files = terms.Pin.Files
	} else if s.Record.Permanent {
		files = s.Record.Files
		if canonical {
			names = slices.Clone(s.Record.Missed)
		}
	}
	for _, file := range files {
		names = append(names, file.Name)
	}
	return names
}

// CheckFiles holds the files that a source offers to the request's pin, or else a permanent atom to the
// files that it first had.
func CheckFiles(s State, terms Terms, canonical bool, offered []atom.File, manifest []byte) error {
	if terms.Pin != nil || !s.Record.Permanent {
		return CheckPin(s.ID, terms.Pin, offered, manifest)
	}
	mayDiffer := func(file atom.File) bool {
		// The manifest changes with the lifecycle, and litter such as .DS_Store was never part of the atom.
		// A file that was missed at first may still arrive, if a canonical source vouches for it.
		missed := slices.Contains(s.Record.Missed, file.Name) && canonical
		return file.Name == atom.ManifestName || atom.IsLitter(file.Name) || missed
	}
	return checkSame(s, offered, mayDiffer)
}

// CheckCopy is CheckFiles for another cache's copy of a name, which must also be what that cache has recorded.
func CheckCopy(s State, recorded, offered []atom.File) error {
	if difference := verify.Pin(recorded).Difference(offered); difference != "" {
		return atom.Errorf(atom.Inconclusive, "its copy is not as it was stored: %s", difference)
	}
	return CheckFiles(s, Terms{}, false, offered, nil)
}

// checkPermanent is the part of CheckFiles that needs the offer's manifest.
func checkPermanent(s State, offer Offer) error {
	if !s.Record.Permanent {
		return nil
	}
	if offer.Manifest.Lifecycle == atom.Draft {
		return rewrittenError(s.ID, "it is now called a draft")
	}
	// A file that only looks like litter is part of the atom if it is declared.
	return checkSame(s, offer.Files, func(file atom.File) bool {
		return !atom.IsLitter(file.Name) || !slices.Contains(offer.Manifest.Declared, file.Name)
	})
}

func checkSame(s State, offered []atom.File, skip func(atom.File) bool) error {
	first := verify.Pin(slices.DeleteFunc(slices.Clone(s.Record.Files), skip))
	if difference := first.Difference(slices.DeleteFunc(slices.Clone(offered), skip)); difference != "" {
		return rewrittenError(s.ID, difference)
	}
	return nil
}

func rewrittenError(id atom.ID, how string) error {
	return atom.Errorf(atom.HashMismatch,
		"not the content that was published under this ID: %s; if you trust the change, run `atoms cache purge %s`", how, id)
}

// CheckStored compares the files in the store with their record. It reports whether they are to be
// adopted, that is, given a new record: they have none, or another tool has refreshed the draft.
func CheckStored(record Record, m *atom.Manifest, files []atom.File) (adopt bool, err error) {
	if !record.Exists() || record.RefreshedBy(m) {
		return true, nil
	}
	if difference := verify.Pin(record.Files).Difference(files); difference != "" {
		return false, atom.Errorf(atom.Corrupt, "not as it was stored: %s", difference)
	}
	return false, nil
}

// RefreshedBy reports whether a manifest in the place of the recorded draft is that of a newer one.
// Only a new content hash tells that from damage.
func (r Record) RefreshedBy(m *atom.Manifest) bool {
	return !r.Permanent && m.ContentHash != "" && m.ContentHash != r.ContentHash
}

// ToleratesMismatch reports whether an atom may be served although its files do not give its hash.
func (r Rules) ToleratesMismatch(m *atom.Manifest) bool {
	return r.AcceptMismatchedDrafts && m.Lifecycle == atom.Draft
}
