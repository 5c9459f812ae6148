// Package policy holds the cache's rules, as pure functions: it takes no lock, and uses no disk,
// network or clock. docs/semantics.md gives the same rules in words.
//
// A lookup passes through up to three of them:
//
//   - Lookup decides from what the cache has: serve, serve stale, ask the sources first, or refuse.
//   - Accept judges the atom that one source offers: keep the cached copy, replace it, or try the next source.
//   - AfterFailure decides what it means that no source's offer was taken: serve stale, refuse, remove or retire.
//
// These are about what an atom's name stands for. pin.go has what is different for a pinned read.
//
// An atom that never expires is asked about from time to time, in case it was retired. That is the
// lifecycle check: see CheckDue and AfterCheck.
package policy

import (
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// StaleMode says when an expired draft may be served.
type StaleMode string

// The values of stale_drafts.
const (
	StaleIfUnreachable   StaleMode = "if-unreachable" // This covers any failure to get a good copy, a wrong hash too.
	StaleNever           StaleMode = "never"
	StaleWhileRefreshing StaleMode = "while-refreshing"
)

// Rules are the user's settings that the rules depend on. A negative duration means never.
type Rules struct {
	DraftTTL               time.Duration
	Stale                  StaleMode
	AcceptMismatchedDrafts bool
	LifecycleCheck         time.Duration
	NotFoundTTL            time.Duration
	Trust                  map[string]verify.Trust // by catalog
}

// Terms say how an atom is wanted.
type Terms struct {
	Refresh bool           // Ask the sources now, whatever is cached.
	Pin     *verify.Pinned // If set, no other content will do.
	// Command is set for a command or a Go program that goes on to use the atom's plain files.
	// It waits for work that a reader of the mount leaves to the background.
	Command       bool
	Job           bool // It is for `atoms run`, which may end at any moment.
	CanonicalOnly bool // Mirrors, which may be behind, are asked only in a catalog that has nothing else.
	CacheOnly     bool // No source may be asked.
	Background    bool // Nobody waits for the outcome.

	Sources      Sources
	Postponement Postponement
}

// Postponement is the wish of a mount's owner that the draft with a digest not expire before some time.
type Postponement struct {
	Digest atom.Digest
	Until  time.Time
}

// Sources tells a catalog's present sources from earlier ones. It is zero if there are none.
type Sources struct {
	Fingerprint string // It changes when they do.
	Names       string // Each PortableName is a line of it.
}

// For applies the rules on who is asking. A guest is neither the cache's owner nor root.
// skipsSources says that the request, unlike the cache, is offline, and so leaves out some of the catalog's sources.
func (t Terms) For(guest, skipsSources bool) Terms {
	// The local sources would be asked in the others' place, and every user would get their answer.
	t.CacheOnly = guest && skipsSources
	if t.Command && !guest {
		t.Postponement = Postponement{} // Only the owner can undo what the owner asked for.
	}
	return t
}

// postpones goes by the files, since another process may have replaced the draft.
func (t Terms) postpones(record Record, now time.Time) bool {
	return now.Before(t.Postponement.Until) && t.Postponement.Digest == verify.Pin(record.Files).Digest()
}

// State is all that the cache knows of one atom.
type State struct {
	ID      atom.ID
	Record  Record // It is the zero Record for an atom that was never seen, and may outlive the files.
	Name    Record // For a pinned read, Record is that of the pinned files, and this is the name's.
	Copy    *Copy  // It is nil unless the cache has verified files.
	Retired error  // It is the refusal to give, if the atom is known to be retired.

	HasSource          bool
	HasCanonicalSource bool
	SourcesResting     bool // Every source has failed lately, or may not be asked.
	NotFound           NotFound
	Failures           Failures
}

func (s State) name(terms Terms) Record {
	if terms.Pin != nil {
		return s.Name
	}
	return s.Record
}

// Copy is what this process knows of a cached atom besides its record. None of it is saved.
type Copy struct {
	Signatures    verify.Signatures
	UnsignedDraft bool   // This goes by its manifest; the record's lifecycle may be newer.
	Manifest      []byte // It is set if the request's pin needs it; see verify.Pinned.NeedsManifest.
	Mismatched    bool   // It is a draft whose files do not give its hash.

	ServedAt       time.Time // A reader of the mount last got it.
	StaleUntil     time.Time // Although it has expired, the kernel may serve it until then.
	CheckStartedAt time.Time // A reader last started a lifecycle check.
}

// NotFound is the sources' last word that an atom does not exist.
type NotFound struct {
	Err error
	At  time.Time
	Pin *verify.Pinned // It is that of the request, or nil.
}

// Failures counts the revalidations of a cached atom that have failed in a row.
type Failures struct {
	Count int
	Last  time.Time
}

// Action is what the cache is to do.
type Action string

// The actions.
const (
	Serve                Action = "serve"
	ServeStale           Action = "serve stale"
	ServeStaleAndRefresh Action = "serve stale, and refresh in the background"
	Ask                  Action = "ask the sources"
	Refuse               Action = "refuse"

	Keep    Action = "keep"    // The cached copy is confirmed.
	Replace Action = "replace" // The source's copy takes its place.
	Reject  Action = "reject"  // The source's copy will not do, so the next source is asked.
	Remove  Action = "remove"  // Refuse, delete any cached copy, and remember "not found" for a while.
	Retire  Action = "retire"  // Refuse, delete any cached copy, and save the record for good.
)

// Decision is the outcome of a rule.
type Decision struct {
	Action Action
	Err    error  // Refuse, Reject, Remove and Retire come with the refusal to give.
	Record Record // Keep, Replace and Retire come with the record to save.
}

// Serves reports whether the caller gets the cached copy as it is.
func (d Decision) Serves() bool {
	return d.Action == Serve || d.Action == ServeStale || d.Action == ServeStaleAndRefresh
}

func refuse(err error) Decision { return Decision{Action: Refuse, Err: err} }
