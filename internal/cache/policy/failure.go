package policy

import (
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// After a failed revalidation, readers get the stale draft for a while without a source being asked.
// The pause doubles with each failure in a row.
const (
	firstBackoff   = 30 * time.Second
	longestBackoff = 10 * time.Minute
)

// AfterFailure decides what it means that no source's offer was taken. failure has each source's answer,
// and the kind of the most telling one.
//
// Only a definite "not found" or "retired" takes a cached atom away. Every other failure, be it an outage,
// a broken manifest or a copy that fails its hash, is the source's trouble.
func (r Rules) AfterFailure(s State, terms Terms, failure *atom.Error, now time.Time) Decision {
	failure = atom.AsError(r.Trust[s.ID.Catalog].Refusal(failure))
	switch {
	case failure.Kind == atom.Withdrawn:
		return afterRetirement(s.name(terms), terms, failure, now)
	case s.Retired != nil:
		return refuse(s.Retired) // A refresh did not lift the retirement.
	case s.Copy == nil && failure.Kind == atom.NotFound:
		return Decision{Action: Remove, Err: failure}
	case s.Copy == nil:
		return refuse(failure)
	}

	if failure.Kind == atom.NotFound && ownSourceUnheard(s.Record, failure) {
		failure = &atom.Error{Kind: atom.Unreachable, Message: "its source gave no usable answer", Answers: failure.Answers}
	}
	if unusable := r.Usable(s, terms, now); unusable != nil {
		if failure.Kind == atom.NotFound || failure.Kind == atom.Unreachable {
			// What is wrong with the cached copy tells the user more than that no other could be had.
			return refuse(&atom.Error{Kind: atom.KindOf(unusable), Message: unusable.Error(), Answers: failure.Answers})
		}
		return refuse(failure)
	}
	switch {
	case s.Record.Unasked && !terms.Refresh && !r.Expired(s.Record, terms, now):
		return Decision{Action: Serve}
	case failure.Kind == atom.NotFound && (s.Record.Permanent || terms.Pin != nil):
		return refuse(failure)
	case failure.Kind == atom.NotFound:
		return Decision{Action: Remove, Err: failure}
	case terms.Refresh || terms.Background || !r.StaleAllowed():
		return refuse(failure)
	}
	return Decision{Action: ServeStale}
}

// SharesFailure reports whether a download's failure also stands for the processes that waited for it, so that they do
// not each take as long to meet it. Both sides must say so, since they may have other credentials, keys and limits.
func (r Rules) SharesFailure(terms Terms, failure *atom.Error) bool {
	anyAnswer := func(kind atom.Kind) bool {
		return slices.ContainsFunc(failure.Answers, func(answer atom.Answer) bool { return answer.Kind == kind })
	}
	switch failure.Kind {
	case atom.Unreachable:
		return anyAnswer(atom.Unreachable)
	case atom.HashMismatch, atom.PinMismatch, atom.Invalid: // A refresh is for bytes that may have been mended since.
		ownTerms := anyAnswer(atom.Inconclusive) || anyAnswer(atom.Config) || anyAnswer(atom.OverLimit) || anyAnswer(atom.Storage)
		return !terms.Refresh && !r.AcceptMismatchedDrafts && !ownTerms
	}
	return false
}

// backingOff reports whether the last revalidation failed so lately that another would be in vain.
func (r Rules) backingOff(failures Failures, now time.Time) bool {
	if failures.Count == 0 {
		return false
	}
	pause := firstBackoff
	if r.DraftTTL > 0 {
		pause = min(pause, r.DraftTTL)
	}
	return within(failures.Last, min(pause<<min(failures.Count-1, 20), longestBackoff), now)
}

// afterRetirement records a canonical source's word. A mirror's word refuses this one lookup. So does that of a source
// which only a pin has led to, since other readers may get the atom from an earlier one.
func afterRetirement(name Record, terms Terms, failure *atom.Error, now time.Time) Decision {
	last := failure.Answers[len(failure.Answers)-1] // No source is asked after one that says "retired".
	mayHaveIt := func(a atom.Answer) bool { return a.Canonical && a.Kind != atom.NotFound && a.Kind != atom.Withdrawn }
	if !last.Canonical || (terms.Pin != nil && slices.ContainsFunc(failure.Answers, mayHaveIt)) {
		return refuse(failure)
	}
	return Decision{Action: Retire, Err: failure, Record: retired(name, last.Message, now)}
}

// AllUpAndOneSaid tells sources that lack something from an outage: each answer is "not found" or inconclusive,
// and one is of the given kind.
func AllUpAndOneSaid(kind atom.Kind, answers []atom.Answer) bool {
	said := func(a atom.Answer) bool { return a.Kind == kind }
	failed := func(a atom.Answer) bool { return a.Kind != atom.NotFound && a.Kind != atom.Inconclusive }
	return slices.ContainsFunc(answers, said) && !slices.ContainsFunc(answers, failed)
}

// ownSourceUnheard reports whether the source of the cached copy said something other than "not found".
// It may just want a new token, and another source's 404 does not show that the atom is gone from it.
func ownSourceUnheard(record Record, failure *atom.Error) bool {
	return slices.ContainsFunc(failure.Answers, func(answer atom.Answer) bool {
		return answer.Kind != atom.NotFound && PortableName(answer.Source) == record.Source
	})
}
