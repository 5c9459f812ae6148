package policy

import (
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestAnAliasPassesOnlyOverVersionsThatAreGone(t *testing.T) {
	Equal(t, "served", AliasCandidate(nil), Serve)
	for kind, want := range map[atom.Kind]Action{
		atom.NotFound: Reject, atom.Withdrawn: Reject, atom.Unreachable: Refuse, atom.HashMismatch: Keep, atom.Invalid: Keep,
	} {
		Equal(t, string(kind), AliasCandidate(atom.Errorf(kind, "no")), want)
	}
}

func TestAnAliasFallsBackOnlyWithoutADefiniteAnswer(t *testing.T) {
	for kind, want := range map[atom.Kind]bool{atom.NotFound: false, atom.Withdrawn: false, atom.Unreachable: true} {
		Equal(t, string(kind), AliasFallsBack(atom.Errorf(kind, "no"), false), want)
	}
	noIndex := atom.Errorf(atom.NotFound, "%w", ErrNoIndex)
	Equal(t, "no index", AliasFallsBack(noIndex, false), true)
	Equal(t, "a refresh", AliasFallsBack(noIndex, true), false)
}
