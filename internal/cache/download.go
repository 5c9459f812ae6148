package cache

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/local"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/store"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// Source is a source as it is asked for one atom.
type Source struct {
	mirror.Source
	// ValidatedAt is set if the source is another cache's copy. It is when that cache last had it confirmed.
	ValidatedAt time.Time
}

// download asks one source after another, until the rules accept an offer. The caller holds the atom's locks.
func (c *Cache) download(id atom.ID, req Request, found local.Found) outcome {
	ctx, state := c.tasks.Context(), c.state(id, req, found)
	c.notFound.Invalidate(id)
	if version := c.findPinnedNearby(state, req, found.Version); version != nil {
		return outcome{version: version, asked: true}
	}
	if req.refresh() {
		c.Listing.indexes.forget(id.Catalog) // Aliases should not lag behind what the user has just fetched.
	}
	scope := mirror.Scope{
		Offline: req.Offline, RefreshSince: req.RefreshSince, AcceptStale: c.StaleAllowed() && !req.refresh(),
		CanonicalOnly: state.Retired != nil, // Only a canonical source can lift a retirement.
	}
	var version *local.Version
	err := c.trySources(ctx, id, scope, func(source Source) (err error) {
		version, err = c.askSource(source, state, req, found.Version)
		return err
	})
	switch {
	case err == nil:
		c.refusals.forget(id)
		c.failures.Invalidate(id)
		return outcome{version: version, asked: true}
	case ctx.Err() != nil:
		return outcome{err: errClosed, asked: true}
	case atom.KindOf(err) == atom.Corrupt: // The cached version is at fault, and no source.
		return outcome{err: err, asked: true}
	}
	return c.afterFailure(state, req, found.Version, atom.AsError(err))
}

// trySources is mirror.Set.Try for one atom. It reaches a job's shared root only in the way that changes nothing there.
func (c *Cache) trySources(ctx context.Context, id atom.ID, scope mirror.Scope, ask func(Source) error) error {
	return c.catalogs.sources(id.Catalog).Try(ctx, scope, func(source mirror.Source) error {
		if c.Job.isShared(source) {
			return c.Job.Shared.Ask(ctx, id, ask)
		}
		return ask(Source{Source: source})
	})
}

// afterFailure does what the rules say when no source gave the atom. cached may be nil.
func (c *Cache) afterFailure(state policy.State, req Request, cached *local.Version, failure *atom.Error) outcome {
	id, now := state.ID, c.Now()
	if cached != nil && !req.Offline { // An offline request says nothing about the sources.
		c.failures.Set(id, policy.Failures{Count: state.Failures.Count + 1, Last: now})
	}
	decision := c.Rules.AfterFailure(state, req.terms(), failure, now)
	switch decision.Action {
	case policy.ServeStale:
		if !req.Offline {
			c.refusals.save(id, req, failure) // So that `atoms cache inspect` can say why the draft is stale.
		}
		return outcome{version: cached.Hold(1), asked: true, warning: "the draft could not be revalidated: " + failure.Error()}
	case policy.Retire:
		c.local.Retire(id, decision.Record)
	case policy.Remove:
		if cached != nil {
			c.Logger.Info("the draft is gone from its source, and is removed", "id", id.String())
			_ = c.local.Purge(id) // If it stays, it is expired, and the next lookup tries again.
		}
		c.notFound.Set(id, policy.NotFound{Err: decision.Err, At: c.Now()})
	default:
	}
	return outcome{err: decision.Err, asked: true}
}

// askSource returns the version to serve: the cached one, which may be nil, or the source's in its place.
func (c *Cache) askSource(source Source, state policy.State, req Request, cached *local.Version) (*local.Version, error) {
	stage := c.local.Stage()
	offer, offered, err := c.fetchOffer(c.tasks.Context(), source, stage, state, req, cached)
	if err != nil {
		stage.Discard()
		return nil, err
	}
	decision := c.Rules.Accept(state, req.terms(), offer, c.Now())
	switch decision.Action {
	case policy.Replace:
		c.pins.releaseUnlessAskedFor(state.ID, req, offered.Files)
		c.local.Add(offered, decision.Record)
		if !req.Command {
			c.local.KeepInMemory(offered)
		}
		c.Logger.Debug("fetched", "id", state.ID.String(), "source", source.Name())
		return offered, nil
	case policy.Keep:
		stage.Discard()
		c.local.SaveRecord(cached, decision.Record)
		return cached.Hold(1), nil
	default:
		stage.Discard()
		return nil, decision.Err
	}
}

// fetchOffer downloads into stage. It returns no version if the source has the same files as the cache.
func (c *Cache) fetchOffer(
	ctx context.Context, source Source, stage *store.Folder, state policy.State, req Request, cached *local.Version,
) (policy.Offer, *local.Version, error) {
	request := c.fetchRequest(stage, state, req, source.Canonical)
	request.Previous = previous(source.Source, state, req, cached)
	request.Witnesses = func() []atom.ID { return c.Listing.othersFrom(source.Source, state.ID) }
	result, err := source.Fetch(c.awaited.prioritize(ctx, state.ID, req), request)
	if err != nil {
		return policy.Offer{}, nil, err
	}
	offer := policy.Offer{
		Source: source.Name(), Canonical: source.Canonical, SavedCopy: source.Name() == savedCopyName,
		ModifiedAt: result.ModifiedAt, Missed: result.Missed, Commit: result.Commit,
		ValidatedAt: cmp.Or(source.ValidatedAt, result.ValidatedAt), LFSPointers: result.LFSPointers, Outdated: result.Outdated,
		Unconfirmed: (req.Offline && source.Remote()) || !source.ValidatedAt.IsZero(),
	}
	if len(result.Validators) > 0 {
		offer.Validators, _ = json.Marshal(result.Validators) // It holds only strings.
	}
	if result.Unchanged || (cached != nil && slices.Equal(result.Content.Files, cached.Files)) {
		offer.Unchanged = true
		return offer, nil, nil
	}
	offered, err := c.local.Staged(stage, result.Content, result.Scheme)
	if err != nil {
		return policy.Offer{}, nil, err
	}
	offer.Manifest, offer.Files, offer.Copy = result.Content.Manifest, offered.Files, *offered.State().Copy
	offer.Uncovered = verify.Uncovered(result.Content, result.Scheme)
	return offer, offered, nil
}

func (c *Cache) fetchRequest(stage *store.Folder, state policy.State, req Request, canonical bool) fetch.Request {
	request := fetch.Request{
		ID: state.ID, Names: policy.WantedFiles(state, req.terms(), canonical), NoCache: req.refresh(), User: req.Caller.UID,
		Stage: stage, MaxSize: c.MaxAtomSize, AcceptMismatchedDraft: c.AcceptMismatchedDrafts, Progress: req.Progress,
	}
	if request.Names != nil {
		request.Expect = func(files []atom.File) error {
			return policy.CheckFiles(state, req.terms(), canonical, files, manifestFor(req.Pin, stage.Open, files))
		}
	}
	if req.Pin != nil {
		request.Exact, request.Commit = true, req.Pin.Commit
	}
	return request
}

// previous describes the cached version to a source, which then need not send the files that are unchanged.
func previous(source mirror.Source, state policy.State, req Request, cached *local.Version) *fetch.Previous {
	if cached == nil || policy.CheckPin(state.ID, req.Pin, cached.Files, state.Copy.Manifest) != nil {
		return nil
	}
	previous := &fetch.Previous{Files: cached.Files, Open: cached.Open}
	if state.Record.Source == policy.PortableName(source.Name()) { // A validator means nothing to another source.
		_ = json.Unmarshal(state.Record.Validators, &previous.Validators) // Without them, all is downloaded.
	}
	return previous
}

// refresh revalidates an atom that has been served already, so nobody waits for it.
func (c *Cache) refresh(id atom.ID, trigger Request) {
	version, err := c.lookup(c.tasks.Context(), id, Request{Caller: trigger.Caller, Offline: trigger.Offline, background: true})
	version.Release()
	if err != nil {
		c.Logger.Warn("the atom could not be refreshed", "id", id.String(), "cause", err)
	}
}
