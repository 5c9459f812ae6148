package schedule

import (
	"context"
	"sync/atomic"
)

// reservedSlots are those of each user that do not count toward the total, so that
// however many other users are busy, a user's work never stands still.
const reservedSlots = 4

// Quota bounds the work in progress, for each user and in all.
type Quota struct {
	reserved, perUser *Semaphores[uint32]
	shared            Semaphore
	inUse             atomic.Int64
}

// NewQuota returns a quota of perUser slots for each user. They come out of the shared ones for as long as those last.
func NewQuota(perUser, shared int) *Quota {
	return &Quota{
		reserved: NewSemaphores[uint32](reservedSlots), perUser: NewSemaphores[uint32](perUser), shared: make(Semaphore, shared),
	}
}

// For returns the Acquirer of one user's slots.
func (q *Quota) For(user uint32) Acquirer {
	own := func(ctx context.Context) (func(), error) { return q.perUser.Acquire(ctx, user) }
	return Both(own, func(ctx context.Context) (func(), error) { return q.take(ctx, user, q.shared) })
}

// take waits for one of others, which may be nil, or one of a user's reserved slots.
// It prefers the first, since work in the background has only the second.
func (q *Quota) take(ctx context.Context, user uint32, others Semaphore) (func(), error) {
	reserved, leave := q.reserved.join(user)
	release, err := acquireEither(ctx, others, reserved)
	if err != nil {
		leave()
		return nil, err
	}
	q.inUse.Add(1)
	return func() { q.inUse.Add(-1); release(); leave() }, nil
}

// acquireEither takes the first if it is free, and else whichever is free sooner.
func acquireEither(ctx context.Context, first, second Semaphore) (release func(), err error) {
	for _, s := range []Semaphore{first, second} {
		if release, err := s.Acquire(NoWait); err == nil {
			return release, nil
		}
	}
	select {
	case first <- struct{}{}:
		return func() { <-first }, nil
	case second <- struct{}{}:
		return func() { <-second }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// InUse is the number of slots that are taken.
func (q *Quota) InUse() int { return int(q.inUse.Load()) }
