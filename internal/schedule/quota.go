package schedule

import "context"

// Quota bounds the work in progress, for each user and in all.
type Quota struct {
	perUser *Semaphores[uint32]
	all     semaphore
}

// NewQuota returns a quota with so many slots for each user, and so many in all.
func NewQuota(perUser, all int) *Quota {
	return &Quota{perUser: NewSemaphores[uint32](perUser), all: make(semaphore, all)}
}

// For returns the Acquirer of one user's slots.
func (q *Quota) For(user uint32) Acquirer {
	own := func(ctx context.Context) (func(), error) { return q.perUser.Acquire(ctx, user) }
	return Both(own, q.all.acquire)
}

// InUse is the number of slots that are taken.
func (q *Quota) InUse() int { return len(q.all) }
