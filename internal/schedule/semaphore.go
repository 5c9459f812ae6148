// Package schedule decides when work runs and who waits for it: locks by key, quotas for each user,
// calls that several callers share, and tasks in the background. It knows nothing of atoms.
package schedule

import (
	"context"
	"sync"
)

// Acquirer waits for a lock or a slot until ctx ends. It takes one that is free even if ctx has ended.
type Acquirer func(ctx context.Context) (release func(), err error)

// NoWait is a context that has ended, and so makes an Acquirer try just once.
var NoWait = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// Semaphore admits as many at once as its capacity.
type Semaphore chan struct{}

// Acquire is an Acquirer. It calls ctx.Done only if it has to wait.
func (s Semaphore) Acquire(ctx context.Context) (release func(), err error) {
	release = func() { <-s }
	select {
	case s <- struct{}{}:
		return release, nil
	default:
	}
	select {
	case s <- struct{}{}:
		return release, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Semaphores is a semaphore for each key, which exists only while it is in use.
// With a capacity of 1 it is a lock for each key.
type Semaphores[K comparable] struct {
	capacity int

	mu    sync.Mutex
	byKey map[K]*countedSemaphore
}

type countedSemaphore struct {
	Semaphore
	users int // Those who hold it or wait for it.
}

// NewSemaphores returns semaphores that each admit capacity holders at once.
func NewSemaphores[K comparable](capacity int) *Semaphores[K] {
	return &Semaphores[K]{capacity: capacity, byKey: map[K]*countedSemaphore{}}
}

// Acquire is an Acquirer for the semaphore of one key.
func (s *Semaphores[K]) Acquire(ctx context.Context, key K) (func(), error) {
	one, leave := s.join(key)
	release, err := one.Acquire(ctx)
	if err != nil {
		leave()
		return nil, err
	}
	return func() { release(); leave() }, nil
}

// join returns the semaphore of a key, which stays the same until leave is called.
func (s *Semaphores[K]) join(key K) (_ Semaphore, leave func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	one := s.byKey[key]
	if one == nil {
		one = &countedSemaphore{Semaphore: make(Semaphore, s.capacity)}
		s.byKey[key] = one
	}
	one.users++
	return one.Semaphore, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if one.users--; one.users == 0 {
			delete(s.byKey, key)
		}
	}
}

// Both acquires first and then second, and releases them in the opposite order.
func Both(first, second Acquirer) Acquirer {
	return func(ctx context.Context) (func(), error) {
		releaseFirst, err := first(ctx)
		if err != nil {
			return nil, err
		}
		releaseSecond, err := second(ctx)
		if err != nil {
			releaseFirst()
			return nil, err
		}
		return func() { releaseSecond(); releaseFirst() }, nil
	}
}
