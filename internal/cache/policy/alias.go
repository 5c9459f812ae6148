package policy

import (
	"errors"

	"github.com/atomcache/atomcache/atom"
)

// ErrNoIndex says that a catalog cannot be listed, which tells nothing about any one atom.
var ErrNoIndex = errors.New("no source gives an index (exports/catalog.json) for the catalog")

// AliasCandidate decides what the outcome of a lookup means for an alias whose best match so far was looked up:
// Serve that version, Reject it for the next best, or Refuse the alias. With Keep the alias stands for that version
// although it is refused, so that whoever follows it hears why, and never gets an older one in its place.
func AliasCandidate(err error) Action {
	switch atom.KindOf(err) {
	case "":
		return Serve
	case atom.Withdrawn, atom.NotFound: // An index may not tell of a retirement, or may be behind.
		return Reject
	case atom.Unreachable:
		return Refuse
	}
	return Keep
}

// AliasFallsBack reports whether an alias that the index did not resolve may stand for a cached version.
// It may not after a definite "no", or if the caller wants the sources' present answer.
func AliasFallsBack(failure error, refresh bool) bool {
	kind := atom.KindOf(failure)
	return !refresh && kind != atom.Withdrawn && (kind != atom.NotFound || errors.Is(failure, ErrNoIndex))
}
