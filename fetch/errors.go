package fetch

import (
	"errors"
	"time"

	"github.com/atomcache/atomcache/atom"
)

var (
	errTooLarge     = atom.Errorf(atom.OverLimit, "too large") // The caller knows which limit it was.
	errTimeout      = errors.New("timed out")
	errSlowFile     = errors.New("the server answers other requests")
	errUnauthorized = errors.New("the server wants other credentials, so trying again will not help")
	errEmptyFolder  = errors.New("the source's folder is empty; if it is a share, mount it")
	// Some hosts answer every path that they lack with this status.
	errInternal = errors.New("HTTP 500 Internal Server Error")
)

// afterManifest marks a failure that came after a valid manifest.
type afterManifest struct{ error }

func (a afterManifest) Unwrap() error { return a.error }

// transient marks a failure that a second try may not meet.
type transient struct {
	error
	retryAfter time.Duration
}

func (t transient) Unwrap() error { return t.error }

func isTransient(err error) bool {
	_, is := errors.AsType[transient](err)
	return is
}

// HasAtom reports whether the source that failed with err did show that it has the atom.
func HasAtom(err error) bool {
	_, has := errors.AsType[afterManifest](err)
	return has
}

// Doubtful reports whether err is a "not found" that an outage could also have caused, so that mirrors are worth asking.
func Doubtful(err error) bool { return errors.Is(err, errEmptyFolder) }

// RetryAfter returns how long the server that caused err asked to be left alone, or 0.
func RetryAfter(err error) time.Duration {
	fault, _ := errors.AsType[transient](err)
	return fault.retryAfter
}

// Unauthorized reports whether err comes from a server that wants other credentials.
func Unauthorized(err error) bool { return errors.Is(err, errUnauthorized) }

// SourceDown reports whether err shows that the whole source is out of order, rather than one atom.
func SourceDown(err error) bool {
	return atom.KindOf(err) == atom.Unreachable && !errors.Is(err, errSlowFile)
}

func isTooLarge(err error) bool { return errors.Is(err, errTooLarge) }

func isMismatch(err error) bool {
	return atom.KindOf(err) == atom.HashMismatch || atom.KindOf(err) == atom.PinMismatch
}

// unanswered reports whether err leaves it open whether the source has a file.
func unanswered(err error) bool {
	return atom.KindOf(err) == atom.Unreachable || atom.KindOf(err) == atom.Inconclusive
}

// aboutOptional is for a file that a source need not have, where a status of 500 is no sign of an outage.
func aboutOptional(err error) error {
	if errors.Is(err, errInternal) {
		return atom.Errorf(atom.Inconclusive, "%w", err)
	}
	return err
}

// about says which file an error is about, and keeps its kind.
func about(name string, err error) error {
	return atom.Errorf(atom.KindOf(err), "%s: %w", name, err)
}

func timeoutError(timeout time.Duration) error {
	return atom.Errorf(atom.Unreachable,
		"%w after %s without progress; on a slow link, raise timeout_seconds", errTimeout, timeout)
}

func webPageError(name string) error {
	return atom.Errorf(atom.Inconclusive, "%s: got a web page, or what the host answers for any path, in place of "+
		"the file; check the source's URL, or sign in to the network", name)
}

func lfsPointerError(name string) error {
	return atom.Errorf(atom.Invalid, "%s: got a Git LFS pointer in place of the file; run `git lfs pull` in the "+
		"source's checkout, or use a host that serves LFS content", name)
}

func markAfterManifest(err error) error {
	if err == nil {
		return nil
	}
	return atom.Errorf(atom.KindOf(err), "%w", afterManifest{err})
}
