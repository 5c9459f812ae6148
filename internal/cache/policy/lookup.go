package policy

import (
	"cmp"
	"fmt"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// Lookup decides what to do about a request, before any source is asked.
func (r Rules) Lookup(s State, terms Terms, now time.Time) Decision {
	decision := r.lookup(s, terms, now)
	if decision.Action == Ask && terms.CacheOnly {
		// The outcome is that of an outage, except that nothing has been learnt about the sources.
		return r.AfterFailure(s, terms, atom.Errorf(atom.Unreachable,
			"not in the cache, or expired; no source was asked, because of --offline"), now)
	}
	return decision
}

func (r Rules) lookup(s State, terms Terms, now time.Time) Decision {
	switch {
	case terms.Refresh:
		return Decision{Action: Ask}
	case s.Retired != nil:
		return refuse(s.Retired)
	case s.Copy == nil:
		return r.lookupAbsent(s, terms, now)
	case r.Usable(s, terms, now) != nil:
		return Decision{Action: Ask} // A source may have the pinned content, or more signatures.
	case terms.Background && Incomplete(s.Record, terms):
		return Decision{Action: Ask}
	case r.Expired(s.Record, terms, now):
		return r.lookupExpired(s, terms, now)
	case !s.Record.Unasked || terms.Pin != nil || terms.postpones(s.Record, now):
	case !s.SourcesResting && (terms.Command || !r.backingOff(s.Failures, now)):
		return Decision{Action: Ask} // The pin may have left out a file.
	}
	return Decision{Action: Serve}
}

func (r Rules) lookupAbsent(s State, terms Terms, now time.Time) Decision {
	switch {
	case !s.HasSource:
		return refuse(atom.Errorf(atom.NotFound,
			"not in the cache, and its catalog has no source; add a [[source]] to the config"))
	case terms.Pin != nil && s.NotFound.Pin != nil && terms.Pin.Commit != s.NotFound.Pin.Commit:
		// Another lock file has the same files, and named a commit that lacks them.
	case s.NotFound.Err != nil && within(s.NotFound.At, r.NotFoundTTL, now):
		return refuse(s.NotFound.Err)
	}
	return Decision{Action: Ask}
}

func (r Rules) lookupExpired(s State, terms Terms, now time.Time) Decision {
	switch {
	case !r.StaleAllowed() || terms.Background:
		return Decision{Action: Ask}
	case s.SourcesResting:
		return Decision{Action: ServeStale}
	case terms.Command:
		return Decision{Action: Ask} // A command must not report, or pin, files that are about to be replaced.
	case r.backingOff(s.Failures, now):
		return Decision{Action: ServeStale}
	case r.Stale == StaleWhileRefreshing && s.Record.Confirmed(): // Else it is only what some lock file put there.
		return Decision{Action: ServeStaleAndRefresh}
	}
	return Decision{Action: Ask}
}

// Allowed says whose answer counts, once Lookup has decided to ask.
type Allowed struct {
	Mirrors          bool
	PastNotFound     bool // A mirror is asked although a canonical source has said "not found".
	ExpiredSnapshots bool // They answer if no source can be reached.
}

// Sources decides which sources may answer. Only a canonical one can lift a retirement,
// and a mirror may have pinned files that their source no longer has.
func (r Rules) Sources(s State, terms Terms) Allowed {
	return Allowed{
		Mirrors:          s.Retired == nil && (!terms.CanonicalOnly || !s.HasCanonicalSource),
		PastNotFound:     terms.Pin != nil,
		ExpiredSnapshots: r.StaleAllowed() && !terms.Refresh,
	}
}

// Warnings are what a caller should know about the copy that it is served.
func (r Rules) Warnings(s State, terms Terms, now time.Time) (warnings []string) {
	if stale := r.stale(s.Record, terms, now); stale && !s.Record.Confirmed() {
		warnings = append(warnings, "serving a stale draft that `atoms cache fetch --lock` put here, and no source has confirmed")
	} else if stale {
		warnings = append(warnings, "serving a stale draft, last confirmed at "+s.Record.ValidatedAt.Format(time.RFC3339))
	}
	return append(warnings, ContentWarnings(s)...)
}

// ContentWarnings are those of Warnings that are about the atom, and not about the age of its copy.
func ContentWarnings(s State) (warnings []string) {
	if s.Record.Lifecycle.Superseded() {
		successor := cmp.Or(s.Record.SupersededBy, "nothing yet")
		warnings = append(warnings, fmt.Sprintf("the atom is %s; superseded by %s", s.Record.Lifecycle, successor))
	}
	for _, name := range s.Record.LFSPointers {
		warnings = append(warnings, fmt.Sprintf("%q is only a Git LFS pointer; the source does not have its content", name))
	}
	if s.Copy.Mismatched {
		warnings = append(warnings, "the draft does not match its content_hash; served because of accept_mismatched_drafts")
	}
	return warnings
}
