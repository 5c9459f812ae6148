package fetch

import (
	"context"
	"crypto/sha256"
	"io"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// guessedName is part of an atom wherever the source has it, declared or not.
// A server cannot be listed, so the only way to know is to ask for it.
const guessedName = "spec.yaml"

func (d *download) isGuess(name string) bool {
	return name == guessedName && d.remote() && !d.req.Exact && !slices.Contains(d.manifest.Declared, name)
}

// settleGuess takes the guessed file, or notes why not. It is called with d.mu held.
func (d *download) settleGuess(file arrival, err error) {
	switch {
	case err != nil:
		d.missed, d.absent[guessedName] = about(guessedName, err), true
		d.keepPreviousGuess()
	case file.markup || file.webPage || (file.Size == 0 && !d.named()):
		d.catchAll, d.absent[guessedName] = file.Digest, true
	default:
		d.files[guessedName] = file
	}
}

// keepPreviousGuess keeps an outage from taking away the guessed file of an atom that has not changed.
// Some hosts only ever refuse a file that was deleted, so a refresh takes a refusal for that.
func (d *download) keepPreviousGuess() {
	previous, held := d.req.Previous.file(guessedName)
	deleted := d.req.NoCache && atom.KindOf(d.missed) == atom.Inconclusive
	if held && d.sameManifest() && !deleted && d.req.Previous.Open != nil {
		d.files[guessedName] = arrival{previous, reply{unchanged: true, validator: d.req.Previous.Validators[guessedName]}}
	}
}

// dropCatchAll drops a guessed file that no hash vouches for, if the host gives the same bytes
// for a name that no atom has. It reports whether it did.
func (d *download) dropCatchAll(ctx context.Context, result Result) bool {
	guess, have := d.files[guessedName]
	if !have || !d.isGuess(guessedName) {
		return false
	}
	vouched := result.Scheme != "" && !slices.Contains(verify.Uncovered(result.Content, result.Scheme), guessedName)
	if previous, _ := d.req.Previous.file(guessedName); vouched || previous == guess.File {
		return false
	}
	sum := sha256.New()
	q := query{path: d.folder + "/no-such-file.yaml", maxSize: guess.Size}
	_, err := d.origin.get(ctx, q, func(body io.Reader) error {
		sum.Reset()
		_, err := io.Copy(sum, io.LimitReader(body, guess.Size+1))
		return err
	})
	if err != nil || atom.Digest(sum.Sum(nil)) != guess.Digest {
		return false
	}
	d.catchAll, d.absent[guessedName] = guess.Digest, true
	delete(d.files, guessedName)
	return true
}

// blameMissedGuess explains a mismatch that the guessed file might have prevented.
// If an outage kept that file away, the atom is not known to be wrong.
func (d *download) blameMissedGuess(mismatch error) error {
	if _, have := d.files[guessedName]; have || d.missed == nil {
		return mismatch
	}
	if atom.KindOf(aboutOptional(d.missed)) == atom.Unreachable {
		return atom.Errorf(atom.Unreachable, "%w; without that file: %s", d.missed, mismatch)
	}
	return atom.Errorf(atom.KindOf(mismatch), "%w; or it needs a file that was refused (%s)", mismatch, d.missed)
}
