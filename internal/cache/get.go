package cache

import (
	"context"
	"errors"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/local"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/mirror"
)

var errClosed = atom.Errorf(atom.Unreachable, "the cache is shutting down; try again")

// Get returns a verified atom, and fetches it if need be. The caller must Release it.
// When ctx ends Get stops waiting, but a download that has begun goes on.
func (c *Cache) Get(ctx context.Context, id atom.ID, req Request) (entry *Entry, err error) {
	if c.Job != nil {
		defer func() { c.Job.Got(id, entry, err) }()
	}
	req, err = c.admit(id, req)
	if err != nil {
		return nil, c.refusals.add(id, req, err)
	}
	version, err := c.lookup(ctx, id, req)
	if err == nil {
		version, err = c.checkLifecycleIfDue(ctx, version, req)
	}
	switch {
	case err == nil:
		c.noteServed(version, req)
		return &Entry{version: version, cache: c}, nil
	case errors.Is(err, ctx.Err()):
		return nil, err // The caller has left, which is no refusal.
	}
	return nil, c.refusals.add(id, req, err)
}

// admit adds the cache's own restrictions to a request, and refuses what needs no look at the atom.
func (c *Cache) admit(id atom.ID, req Request) (Request, error) {
	// Offline, the local sources would be asked in the others' place, and every user would get their answer.
	req.cacheOnly = req.Guest && req.Offline && !c.Offline && c.catalogs.hasRemoteSource(id.Catalog)
	req.Offline, req.job = req.Offline || c.Offline, c.Job != nil
	pin, err := c.pins.forRequest(id, req)
	if err != nil {
		return req, err
	}
	req.Pin = pin
	return req, c.catalogs.check(id.Catalog)
}

// lookup serves a version that is in use without taking a lock. Everything else is left to resolve,
// in a call that concurrent callers share.
func (c *Cache) lookup(ctx context.Context, id atom.ID, req Request) (*local.Version, error) {
	started := time.Now()
	held := c.local.Hold(id)
	defer held.Release()
	if held != nil && !req.Command && !held.CommitDue(c.Now()) && held.Untouched() {
		if c.decide(id, req, local.Found{Version: held}).Serves() {
			c.counters.addLookup(req, true, started)
			return held.Hold(1), nil
		}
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
func (c *Cache) decide(id atom.ID, req Request, found local.Found) policy.Decision {
	decision := c.Rules.Lookup(c.state(id, req, found), req.terms(), c.Now())
	if decision.Action == policy.ServeStaleAndRefresh {
		c.background.Start(id, req.Caller.UID, func() { c.refresh(id, req) })
	}
	return decision
}

// state gathers what the rules need to know.
func (c *Cache) state(id atom.ID, req Request, found local.Found) policy.State {
	state := policy.State{ID: id, Record: found.Record}
	if found.Version != nil {
		state = found.Version.State()
		state.Copy.Manifest = manifestFor(req.Pin, found.Version.Open, found.Version.Files)
		state.Failures, _ = c.failures.GetIfPresent(id)
	} else {
		state.NotFound, _ = c.notFound.GetIfPresent(id)
	}
	if atom.KindOf(found.Err) == atom.Withdrawn {
		state.Retired = found.Err
	}
	state.HasSource = c.catalogs.hasSource(id.Catalog)
	state.SourcesResting = c.catalogs.sources(id.Catalog).Resting(mirror.Scope{Offline: req.Offline})
	return state
}

// noteServed records a use, and gives the warnings that go with the atom.
func (c *Cache) noteServed(version *local.Version, req Request) {
	state, now := version.State(), c.Now()
	c.local.Touch(version)
	if !req.Command { // What a command was served, on its own terms, must not decide what readers are.
		version.Note(func(known *policy.Copy) {
			known.ServedAt = now
			known.StaleUntil = c.Rules.StaleUntil(state.Record, req.terms(), c.Offline, now)
		})
	}
	for _, warning := range c.Rules.Warnings(state, req.terms(), now) {
		req.warn(version.ID, warning)
		c.warnings.log(version.ID, warning)
	}
}
