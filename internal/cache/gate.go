package cache

import (
	"context"
	"sync"
)

// gate lets in as many at once as its capacity.
type gate chan struct{}

// enter gets in if there is room, even if ctx has ended.
func (g gate) enter(ctx context.Context) (leave func(), err error) {
	leave = func() { <-g }
	select {
	case g <- struct{}{}:
		return leave, nil
	default:
	}
	select {
	case g <- struct{}{}:
		return leave, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// gates is a gate for each key, which exists only while it is in use.
type gates[K comparable] struct {
	capacity int
	mu       sync.Mutex
	byKey    map[K]*countedGate
}

type countedGate struct {
	gate
	users int
}

func newGates[K comparable](capacity int) *gates[K] {
	return &gates[K]{capacity: capacity, byKey: map[K]*countedGate{}}
}

func (g *gates[K]) enter(ctx context.Context, key K) (func(), error) {
	g.mu.Lock()
	one := g.byKey[key]
	if one == nil {
		one = &countedGate{gate: make(gate, g.capacity)}
		g.byKey[key] = one
	}
	one.users++
	g.mu.Unlock()
	forget := func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if one.users--; one.users == 0 {
			delete(g.byKey, key)
		}
	}
	leave, err := one.enter(ctx)
	if err != nil {
		forget()
		return nil, err
	}
	return func() { leave(); forget() }, nil
}

// noWait makes a gate or a lock give up at once.
var noWait = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()
