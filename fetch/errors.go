package fetch

import (
	"errors"
	"time"

	"github.com/atomcache/atomcache/atom"
)

var (
	errTooLarge  = atom.Errorf(atom.OverLimit, "too large") // the caller knows which limit
	errForbidden = errors.New("the server lacks or refuses the file, or wants other credentials")
)

// partial marks a failure that came after a valid manifest.
type partial struct{ error }

func (p partial) Unwrap() error { return p.error }

// HasAtom reports whether the source that failed with err did show that it has the atom.
func HasAtom(err error) bool {
	_, has := errors.AsType[partial](err)
	return has
}

func isTooLarge(err error) bool { return errors.Is(err, errTooLarge) }

// about says which file an error is about, and keeps its kind.
func about(name string, err error) error {
	return atom.Errorf(atom.KindOf(err), "%s: %w", name, err)
}

func webPageError(name string) error {
	return atom.Errorf(atom.Inconclusive,
		"%s: got a web page, or what the host answers for any path, in place of the file; check the source's URL, or sign in to the network", name)
}

// passing is a fault that a second try may not meet.
type passing struct {
	error
	retryAfter time.Duration
}

// RetryAfter returns how long the server that caused err asked to be left alone, or 0.
func RetryAfter(err error) time.Duration {
	fault, _ := errors.AsType[passing](err)
	return fault.retryAfter
}
