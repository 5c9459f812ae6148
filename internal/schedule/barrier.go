package schedule

import (
	"context"
	"sync"
	"time"
)

// Barrier has workers who have finished a step wait for those who are still at it. A nil Barrier has nobody wait.
type Barrier struct {
	ctx     context.Context
	maxWait time.Duration

	mu      sync.Mutex
	working int
	idle    chan struct{} // It is closed when working falls to 0.
}

// NewBarrier returns a barrier at which nobody waits for longer than maxWait, or after ctx has ended.
func NewBarrier(ctx context.Context, maxWait time.Duration) *Barrier {
	return &Barrier{ctx: ctx, maxWait: maxWait}
}

// Begin notes that a worker is at the step, until it calls End.
func (b *Barrier) Begin() {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.working++; b.working == 1 {
		b.idle = make(chan struct{})
	}
}

// End does not block. The worker may then call wait, which returns once nobody is at the step.
func (b *Barrier) End() (wait func()) {
	if b == nil {
		return func() {}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	idle := b.idle
	if b.working--; b.working == 0 {
		close(idle)
	}
	return func() {
		select {
		case <-idle:
		case <-b.ctx.Done():
		case <-time.After(b.maxWait):
		}
	}
}
