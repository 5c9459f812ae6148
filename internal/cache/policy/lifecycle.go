package policy

import (
	"time"

	"github.com/atomcache/atomcache/atom"
)

// checkRetry is how long a lifecycle check waits after one that failed.
const checkRetry = 10 * time.Minute

// CheckDue reports whether it is time to ask a canonical source if the atom was deprecated or retired.
func (r Rules) CheckDue(s State, terms Terms, now time.Time) bool {
	next := r.nextCheck(s, terms, now)
	return !terms.CacheOnly && !next.IsZero() && !now.Before(next)
}

// WaitsForCheck reports whether a lifecycle check that is due comes before the atom is served. For a reader of a
// lasting mount it runs in the background. A command or a job might end before that was done.
// The first check of a commit's files decides whether they may be served unsigned.
func WaitsForCheck(record Record, terms Terms) bool {
	return terms.Command || terms.Job || record.uncheckedCommit()
}

func (r Record) uncheckedCommit() bool { return r.FromCommit && r.CheckedAt.IsZero() }

// nextCheck returns the zero time for an atom that needs no check: a draft's lifecycle is heard when it expires.
func (r Rules) nextCheck(s State, terms Terms, now time.Time) time.Time {
	interval := r.LifecycleCheck
	if interval < 0 && s.Record.uncheckedCommit() && len(r.Trust[s.ID.Catalog].Keys) > 0 {
		interval = checkRetry // That check is for the signatures, and cannot be turned off.
	}
	if interval < 0 || (!s.Record.Permanent && terms.Pin == nil) {
		return time.Time{}
	}
	next := time.Unix(0, 0)
	putOff := func(since time.Time, wait time.Duration) {
		// A time in the future is from a clock that was wrong, and puts nothing off.
		if until := since.Add(min(interval, wait)); !since.After(now) && until.After(next) {
			next = until
		}
	}
	putOff(s.Record.CheckedAt, interval)
	putOff(s.Record.CheckFailedAt, checkRetry)
	if !terms.Command { // A command has to know the outcome, so it cannot rely on a check that a reader started.
		putOff(s.Copy.CheckStartedAt, MaxValidity)
	}
	return next
}

// AfterCheck decides on the outcome of a lifecycle check, which is a manifest or an error: Retire the atom,
// or Keep its files as they are.
func AfterCheck(record Record, m *atom.Manifest, err error, now time.Time) Decision {
	switch atom.KindOf(err) {
	case "":
		record.CheckedAt = now
		if takesLifecycle(record, m.Lifecycle) {
			record.Lifecycle, record.SupersededBy = m.Lifecycle, m.SupersededBy
		}
		// Once the atom is published, the source no longer vouches for a draft that was pinned.
		// A deprecated one may have been published, which counts against files that only a commit gave.
		if !record.Permanent && (m.Lifecycle.Released() || (record.FromCommit && permanent(m, Record{}))) {
			record.Canonical = false
		}
	case atom.Withdrawn:
		return Decision{Action: Retire, Err: err, Record: retired(record, atom.AsError(err).Message, now)}
	case atom.NotFound:
		record.CheckedAt = now
	default:
		record.CheckFailedAt = now
	}
	return Decision{Action: Keep, Record: record}
}

// takesLifecycle reports whether what is heard of an atom now applies to files that were stored earlier.
// That never makes them permanent, or takes that away, but it may take a deprecation back.
func takesLifecycle(record Record, heard atom.Lifecycle) bool {
	if record.Permanent {
		return heard != atom.Draft
	}
	return heard.Superseded() || (heard == atom.Draft && record.Lifecycle.Superseded())
}

// Incomplete reports whether a permanent atom may lack a file that its source has. Each lifecycle check
// is then followed by a revalidation, which asks for that file again.
func Incomplete(record Record, terms Terms) bool {
	return record.Permanent && len(record.Missed) > 0 && terms.Pin == nil
}

// Rewritten reports whether a manifest contradicts what was published under its ID.
func Rewritten(record Record, m *atom.Manifest) bool {
	return record.Permanent && (m.Lifecycle == atom.Draft || m.ContentHash != record.ContentHash)
}

// retired remembers a permanent atom's files, which must be the same if the retirement is ever lifted.
func retired(before Record, refusal string, now time.Time) Record {
	record := Record{Lifecycle: atom.Retired, Retirement: refusal, CheckedAt: now, Permanent: before.Permanent}
	if before.Permanent {
		record.Files, record.ContentHash = before.Files, before.ContentHash
	}
	return record
}
