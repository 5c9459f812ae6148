package publish

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
	"github.com/atomcache/atomcache/verify"
)

// Canonicalize writes the canonical hash of the files in dir into its atom.toml, and changes no other byte.
// It leaves a hash that matches under any scheme, and replaces one that does not only if forced.
func Canonicalize(dir string, force bool) (Outcome, error) {
	defer atomicfile.LockFolder(dir)()
	f, err := open(dir)
	if err != nil {
		return Outcome{}, err
	}
	if err := f.manifest.CheckComplete(f.files); err != nil {
		return Outcome{}, err
	}
	if problems := f.lfsPointers(); len(problems) > 0 {
		return Outcome{}, problems
	}
	warnings := f.hashWarnings()
	if !f.hashMatches() {
		if f.hash != "" && !force {
			return Outcome{Warnings: warnings}, f.staleHash("to replace the hash, add --force")
		}
		warnings = append(warnings, f.rehashWarnings()...)
		before := f.manifest.Lifecycle
		if err := f.rehash(); err != nil {
			return Outcome{}, err
		}
		if f.manifest.Lifecycle != before {
			warnings = append(warnings, `with a hash, a "stable" atom counts as published, so its files may no longer change`)
		}
	}
	outcome := f.outcome()
	outcome.Warnings = warnings
	return outcome, save(f.change())
}

func (f *folder) rehash() error {
	sum, err := verify.Sum(f.content(), verify.Canonical)
	if err != nil {
		return err
	}
	return f.edit(f.top.SetString(hashKey, sum.String(), "version"))
}

// frozen reports whether readers may hold the atom to the files that it had when it was hashed.
func (f *folder) frozen() bool { return f.hashed() && f.manifest.Lifecycle != atom.Draft }

const raiseVersion = `a published atom must never change, so undo that, and raise the version in a copy of the folder ` +
	`with lifecycle = "draft"`

// staleHash says that the hash does not match. The remedy is the one for an atom that may still change.
func (f *folder) staleHash(remedy string) error {
	if f.frozen() {
		return atom.Errorf(atom.HashMismatch,
			"the files have changed since %s was written; %s (or, if nobody has read it yet: %s)",
			hashKey, raiseVersion, remedy)
	}
	sum, err := verify.Sum(f.content(), verify.Canonical)
	if err != nil {
		return err
	}
	return atom.Errorf(atom.HashMismatch, "%s is %q, but the files give %s; %s", hashKey, f.hash, sum, remedy)
}

func (f *folder) hashWarnings() (warnings []string) {
	for _, name := range f.irregular {
		warnings = append(warnings, fmt.Sprintf("%q is no regular file, and is no part of the atom", name))
	}
	for _, name := range f.undeclared() {
		warnings = append(warnings, fmt.Sprintf(
			"%q is hashed but not declared, so over HTTP it arrives only if the server lists it; add it to `files`, or remove it", name))
	}
	if name, want := filepath.Base(f.dir), f.manifest.ID.Name(); strings.Contains(name, "@") && name != want {
		warnings = append(warnings, fmt.Sprintf("the folder is %s, but the manifest is for %s; make them agree", name, want))
	}
	return warnings
}

func (f *folder) rehashWarnings() (warnings []string) {
	if f.frozen() {
		warnings = append(warnings, "readers who have seen this version will refuse the change; if there are any, raise the version")
	}
	if len(f.manifest.Signatures) > 0 {
		warnings = append(warnings, "the hash has changed, so the atom must be signed again")
	}
	return warnings
}
