package cache

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// Caller is the user and the process that ask. Fetches are bounded for each user.
type Caller = schedule.Caller

// ThisProcess is the caller for work that this process's own user asks for.
func ThisProcess() Caller { return Caller{UID: uint32(os.Geteuid()), PID: uint32(os.Getpid())} }

// Request says who wants an atom, and how. The zero Request is a reader of the mount.
type Request struct {
	Caller Caller
	// Guest is a caller who is neither the cache's owner nor root, and so may change nothing for its other users.
	Guest bool
	// RefreshSince, unless it is zero, asks for what the sources have had since that time.Now, whatever is cached.
	RefreshSince time.Time
	// Began, unless it is zero, is the time.Now at which a command of many atoms began. See mirror.Scope.
	Began   time.Time
	Offline bool
	// CanonicalOnly keeps mirrors, which may be behind, from answering for a catalog that has canonical sources.
	CanonicalOnly bool
	Pin           *verify.Pinned // If set, no other content will do.
	// Command is for a caller that goes on to use the atom's plain files. They are hashed anew,
	// a lifecycle check that is due comes first, and Get returns only when they are on disk.
	Command bool
	Warn    func(string) // It hears the warnings that are logged, and may be nil.
	// Progress, if set, hears of the bytes that arrive, also after Get has returned. It must not block.
	Progress func(bytes int64)
}

// admitted is a Request that the cache has taken on.
type admitted struct {
	Request
	terms   policy.Terms // what the rules look at
	rehash  bool         // The files are hashed anew.
	again   bool         // Its first download was overtaken.
	arrived time.Time
}

// hasCaller is false for the cache's own work.
func (r admitted) hasCaller() bool { return !r.terms.Background && r.Caller != prefetcher }

func (r Request) refresh() bool { return !r.RefreshSince.IsZero() }

func (r Request) ref(id atom.ID) local.Ref { return local.Ref{ID: id, Pin: r.Pin} }

// downloadKey is the same, in any process, for requests that ask the same of the same sources and mirrors.
func (c *Cache) downloadKey(id atom.ID, terms policy.Terms) string {
	key := fmt.Sprint(id, " ", fingerprint(c.Sources[id.Catalog]))
	if pin := terms.Pin; pin != nil {
		return fmt.Sprint(key, " ", pin.Files.Digest(), " ", pin.Commit, " ", pin.Manifest)
	} else if terms.CanonicalOnly {
		return key + " without mirrors"
	}
	return key
}

func (r Request) warn(id atom.ID, message string) {
	if r.Warn != nil {
		r.Warn(id.String() + ": " + message)
	}
}

// lookupKey holds all that can make two lookups end differently. Those with the same key share one call.
type lookupKey struct {
	id              atom.ID
	terms           policy.Terms
	offline, rehash bool
	refreshSince    time.Time // So a refresh never joins a fetch that began before it.
}

func (r admitted) key(id atom.ID) lookupKey {
	return lookupKey{id: id, terms: r.terms, offline: r.Offline, rehash: r.rehash, refreshSince: r.RefreshSince}
}

var errClosed = atom.Errorf(atom.Unreachable, "the cache is shutting down; try again")

// Get returns a verified atom, and fetches it if need be. The caller must Release it.
// When ctx ends Get stops waiting, but a download that has begun goes on.
func (c *Cache) Get(ctx context.Context, id atom.ID, request Request) (entry *Entry, err error) {
	if c.Job != nil {
		defer func() { c.Job.Got(id, entry, err) }()
	}
	req, err := c.admit(id, request)
	if err != nil {
		return nil, c.refusals.add(id, req.Caller, err)
	}
	version, err := c.lookup(ctx, id, req)
	if err == nil {
		version, err = c.checkLifecycleIfDue(ctx, version, req)
	}
	switch {
	case err == nil:
		c.noteServed(version, req)
		return &Entry{version: version, pin: req.Pin, cache: c}, nil
	case errors.Is(err, ctx.Err()):
		return nil, err // The caller has left, which is no refusal.
	}
	return nil, c.refusals.add(id, req.Caller, err)
}

// admit adds the cache's own restrictions to a request, and refuses what needs no look at the atom.
func (c *Cache) admit(id atom.ID, req Request) (_ admitted, err error) {
	if req.Pin, err = policy.PinFor(c.Lock, id, req.Pin); err != nil {
		return admitted{Request: req}, err
	}
	return c.complete(id, req), c.catalogs.check(id.Catalog)
}

// complete adds to a request what the rules need to know of the cache.
func (c *Cache) complete(id atom.ID, req Request) admitted {
	terms := policy.Terms{
		Refresh: req.refresh(), CanonicalOnly: req.CanonicalOnly, Pin: req.Pin, Command: req.Command, Job: c.Job != nil,
		Sources: c.catalogs.identities[id.Catalog], Postponement: c.expiries.of(id),
	}
	terms = terms.For(req.Guest, req.Offline && !c.Offline && c.catalogs.hasRemoteSource(id.Catalog))
	req.Offline = req.Offline || c.Offline
	if c.Job != nil && req.Began.IsZero() {
		// A job's reads count as one command. It may run for hours, so it asks a source that hung again after one timeout.
		req.Began = slices.MaxFunc([]time.Time{c.started, time.Now().Add(-c.Timeout)}, time.Time.Compare)
	}
	return admitted{Request: req, terms: terms, rehash: req.Command}
}

// lookup serves a version that is in use without taking a lock. Everything else is left to resolve,
// in a call that concurrent callers share.
func (c *Cache) lookup(ctx context.Context, id atom.ID, req admitted) (*local.Version, error) {
	req.arrived = time.Now()
	held := c.local.Hold(req.ref(id))
	defer held.Release()
	if held != nil && !req.rehash && !held.CommitDue(c.Now()) && c.decide(id, req, local.Found{Version: held}).Serves() {
		c.counters.addLookup(req, true, req.arrived)
		return held.Hold(1), nil
	}

	if req.hasCaller() {
		c.awaited.add(id, 1)
		defer c.awaited.add(id, -1)
	}
	result, err := c.lookups.Do(ctx, req.key(id), req.Caller, func(call *call) { c.resolve(call, id, req) })
	if errors.Is(err, schedule.ErrClosed) {
		return nil, errClosed
	} else if err != nil {
		return nil, err
	}
	if result.warning != "" {
		req.warn(id, result.warning)
	}
	return result.version, result.err
}

// decide applies policy.Lookup to what was found, and starts the refresh that it may call for.
func (c *Cache) decide(id atom.ID, req admitted, found local.Found) policy.Decision {
	decision := c.Rules.Lookup(c.state(id, req, found), req.terms, c.Now())
	if decision.Action == policy.ServeStaleAndRefresh {
		c.background.Start(id, req.Caller.UID, func() { c.refresh(id, req) })
	}
	return decision
}

// state gathers what the rules need to know.
func (c *Cache) state(id atom.ID, req admitted, found local.Found) policy.State {
	state := policy.State{ID: id}
	switch {
	case found.Version != nil:
		state = found.Version.State(req.Pin)
		state.Failures, _ = c.failures.GetIfPresent(id)
	case req.Pin == nil:
		state.Record = found.Name
		fallthrough
	default:
		state.NotFound, _ = c.notFound.GetIfPresent(req.ref(id).Key())
	}
	state.Name = found.Name
	if atom.KindOf(found.Err) == atom.Withdrawn {
		state.Retired = found.Err
	}
	state.HasSource = c.catalogs.hasSource(id.Catalog)
	state.HasCanonicalSource = c.catalogs.hasCanonicalSource(id.Catalog)
	state.SourcesResting = c.catalogs.sources(id.Catalog).Resting(mirror.Scope{Offline: req.Offline})
	return state
}

// noteServed records a use, and gives the warnings that go with the atom.
func (c *Cache) noteServed(version *local.Version, req admitted) {
	state, now := version.State(nil), c.Now()
	c.local.Touch(version)
	if !req.Command { // What a command was served, on its own terms, must not decide what readers are.
		version.Note(func(known *policy.Copy) {
			known.ServedAt = now
			known.StaleUntil = c.Rules.StaleUntil(state.Record, req.terms, c.Offline, now)
		})
	}
	for _, warning := range c.Rules.Warnings(state, req.terms, now) {
		c.warn(req.Request, version.ID, warning)
	}
}

// warn tells the caller and the log. A job's readers have neither, so the job is told.
func (c *Cache) warn(req Request, id atom.ID, warning string) {
	if req.Warn == nil && c.Job != nil {
		req.Warn = c.Job.Warn
	}
	req.warn(id, warning)
	c.warnings.log(id, warning)
}
