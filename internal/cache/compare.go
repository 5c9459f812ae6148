package cache

import (
	"context"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/mirror"
)

// CompareWithSource returns nil if a source still has this very version. It changes nothing in the cache.
func (e *Entry) CompareWithSource(ctx context.Context, caller Caller, offline bool) error {
	c, id := e.cache, e.version.ID
	releaseSlot, err := c.slots.For(caller.UID)(ctx)
	if err != nil {
		return err
	}
	defer releaseSlot()
	req := c.complete(id, Request{Caller: caller, Offline: offline})
	state, same := c.state(id, req, local.Found{Version: e.version}), false
	err = c.trySources(ctx, req.ref(id), mirror.Scope{Offline: req.Offline}, func(source Asked) error {
		stage := c.local.Stage()
		defer stage.Discard()
		offer, _, err := c.fetchOffer(ctx, source, stage, state, req, e.version)
		same = offer.Unchanged
		return err
	})
	if err == nil && !same {
		return atom.Errorf(atom.PinMismatch, "its source has other content now")
	}
	return err
}
