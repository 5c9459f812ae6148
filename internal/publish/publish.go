package publish

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	scanner "github.com/atomcache/atomcache/internal/source/catalog"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
	"github.com/atomcache/atomcache/verify"
)

// Publish releases the atom in dir: it declares its files, hashes them, sets the lifecycle of a draft to published,
// signs if key is not nil, and writes the catalog's index, unless another tool's file is in its place.
// An atom past that stage keeps its files and its lifecycle.
func Publish(dir string, key *Key) (Outcome, error) {
	defer atomicfile.LockFolder(dir)()
	f, err := open(dir)
	if err != nil {
		return Outcome{}, err
	}
	c, err := f.place()
	if err != nil {
		return Outcome{}, err
	}
	defer atomicfile.LockFolder(c.top)()
	indexed, _ := c.readIndex() // Without an index, the manifest alone says what has been published.
	fresh := !f.frozen() || indexed.isNextVersion(f.manifest.ID)
	undeclared, signatures := f.undeclared(), f.manifest.Signatures
	if err := f.prepare(fresh, indexed[f.manifest.ID].Lifecycle.Released()); err != nil {
		return Outcome{}, err
	}
	listed, others := c.list()
	if problems := slices.Concat(f.check(), others); len(problems) > 0 {
		return Outcome{}, problems
	}
	maps.DeleteFunc(listed, func(id atom.ID, _ scanner.Entry) bool { return indexed.isNextVersion(id) && c.awaitsRelease(id) })
	listed[f.manifest.ID] = f.entry()
	var warnings []string
	index, err := c.indexOf(listed)
	if errors.Is(err, errNotOurs) {
		warnings = []string{fmt.Sprintf("%s is left alone, so readers over HTTP cannot list the atom: %v", c.indexPath(), errNotOurs)}
	} else if err != nil {
		return Outcome{}, err
	}
	signedBy := ""
	if key != nil && f.manifest.Lifecycle != atom.Retired {
		if err := f.signRelease(*key, fresh); err != nil {
			return Outcome{}, err
		}
		signedBy = key.ID
	}
	outcome := f.outcome()
	outcome.Lifecycle, outcome.SignedBy, outcome.Index = string(f.manifest.Lifecycle), signedBy, index.path
	outcome.Changed = outcome.Changed || !bytes.Equal(index.before, index.after)
	outcome.Declared = slices.DeleteFunc(undeclared, func(name string) bool { return !f.declares(name) })
	paths := f.names()
	for i, name := range paths {
		paths[i] = f.path(name)
	}
	outcome.Warnings = slices.Concat(
		warnings, spoiledNames(paths, dir), f.lostSigners(signatures), f.doubtfulSigners(indexed[f.manifest.ID].Lifecycle, signedBy))
	return outcome, save(f.change(), index)
}

// isNextVersion recognises a copy of a published atom in which only the version was raised.
func (l listing) isNextVersion(id atom.ID) bool {
	_, known := l[id]
	return !known && slices.ContainsFunc(l.ids(), func(other atom.ID) bool {
		return other.Class == id.Class && other.Slug == id.Slug && other.Compare(id) < 0
	})
}

// awaitsRelease recognises such a copy whose files have been edited, and which is yet to get its own hash.
// In the index it would fail its readers, and could no longer be published.
func (c catalog) awaitsRelease(id atom.ID) bool {
	for name, found := range fetch.Folders(os.DirFS(c.top), c.name) {
		if found == id {
			f, err := open(filepath.Join(c.top, name))
			return err == nil && f.frozen() && !f.hashMatches()
		}
	}
	return false
}

// prepare edits the manifest for release. Only a fresh atom, which nobody can have read as published, may have new files.
func (f *folder) prepare(fresh, indexedAsReleased bool) error {
	if f.manifest.Lifecycle == atom.Retired {
		return nil
	}
	matches := f.hashMatches()
	if !matches && f.hashed() && (!fresh || indexedAsReleased) {
		return atom.Errorf(atom.HashMismatch, "the files have changed since the atom was published; %s", raiseVersion)
	}
	if !fresh {
		if err := f.refuseAddedFiles(); err != nil {
			return err
		}
	}
	// A hidden file may be a secret, so it is left for check to report.
	if names := slices.DeleteFunc(f.undeclared(), isHidden); len(names) > 0 {
		if err := f.edit(f.top.AddStrings("files", names, "lifecycle")); err != nil {
			return err
		}
	}
	if !matches {
		if err := f.rehash(); err != nil {
			return err
		}
	}
	if f.manifest.Lifecycle == atom.Draft {
		if err := f.edit(f.top.SetString("lifecycle", string(atom.Published), "version")); err != nil {
			return err
		}
	}
	if !f.changed() {
		return nil
	}
	return f.removeSignatures(func(_, covers string) bool { return covers == "atom" || !matches })
}

// refuseAddedFiles looks for new files that a published atom's hash does not notice: empty ones, and those beside
// its asset. An atom that was signed whole had declared all its files.
func (f *folder) refuseAddedFiles() error {
	scheme, err := verify.Hash(f.content())
	if err != nil {
		return err
	}
	uncovered, signedWhole := verify.Uncovered(f.content(), scheme), len(wholeSigners(f.manifest)) > 0
	for _, name := range f.undeclared() {
		i, _ := atom.FindFile(f.files, name)
		if signedWhole || f.files[i].Size == 0 || slices.Contains(uncovered, name) {
			return atom.Errorf(atom.HashMismatch, "%q was added after the atom was published; %s", name, raiseVersion)
		}
	}
	return nil
}

// signRelease leaves a valid signature alone. A broken one on a published atom shows an edit that the hash missed.
func (f *folder) signRelease(key Key, fresh bool) error {
	private, err := key.Load()
	if err != nil {
		return err
	}
	if valid, err := f.signedWhole(key.ID, private); err != nil || valid {
		return err
	}
	if !fresh && f.manifest.Lifecycle == atom.Published && slices.Contains(wholeSigners(f.manifest), key.ID) {
		return atom.Errorf(atom.HashMismatch, "the atom has changed since %s signed it; %s (or, if only %s changed: "+
			"run `atoms sign --force`)", key.ID, raiseVersion, atom.ManifestName)
	}
	return f.sign(key.ID, private)
}

func wholeSigners(m *atom.Manifest) (ids []string) {
	for _, signature := range m.Signatures {
		if signature.OverAtom {
			ids = append(ids, signature.KeyID)
		}
	}
	return ids
}

// lostSigners warns of each key whose signatures the edits have made void.
func (f *folder) lostSigners(before []atom.Signature) (warnings []string) {
	for _, signature := range before {
		if !slices.Contains(f.manifest.Signatures, signature) && !slices.Contains(wholeSigners(f.manifest), signature.KeyID) {
			warnings = append(warnings, signature.KeyID+" signed an earlier state of the atom, and must run `atoms sign --force`")
		}
	}
	return slices.Compact(warnings)
}

// doubtfulSigners warns of signatures over the whole atom that may be from before its lifecycle was edited.
// Without their public keys there is no telling.
func (f *folder) doubtfulSigners(indexed atom.Lifecycle, justSigned string) (warnings []string) {
	now := f.manifest.Lifecycle
	if indexed == "" || indexed == now || now == atom.Retired {
		return nil
	}
	for _, signer := range wholeSigners(f.manifest) {
		if signer != justSigned {
			warnings = append(warnings, fmt.Sprintf("if %s signed before the atom became %s, readers will refuse that signature; "+
				"renew it with `atoms sign --force`", signer, now))
		}
	}
	return warnings
}
