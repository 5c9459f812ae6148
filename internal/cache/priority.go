package cache

import (
	"context"
	"sync"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
)

// awaited counts the callers who are waiting for each atom.
type awaited struct {
	mu      sync.Mutex
	callers map[atom.ID]int
}

func (a *awaited) add(id atom.ID, count int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.callers[id] += count; a.callers[id] == 0 {
		delete(a.callers, id)
	}
}

func (a *awaited) has(id atom.ID) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.callers[id] > 0
}

// prioritize has the cache's own work on an atom give way to other requests, until a caller comes to wait for that atom.
func (a *awaited) prioritize(ctx context.Context, id atom.ID, req admitted) context.Context {
	if req.hasCaller() {
		return ctx
	}
	return fetch.WithLowPriority(ctx, func() bool { return !a.has(id) })
}
