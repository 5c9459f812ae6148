package fetch

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// raiseEvery is how often a throttle's limit grows by half. From limitLiftedAt on, there is none.
	raiseEvery    = time.Second
	limitLiftedAt = 1024
)

// throttle finds out how many requests a server takes at a time, and has the others wait.
// It sets no limit until the server refuses a request as one too many while it is working on others.
type throttle struct {
	mu       sync.Mutex
	inFlight int
	limit    int // 0 is none
	waiting  []waitingRequest
	raising  bool // A call of raise is due.
}

type waitingRequest struct {
	ctx  context.Context
	turn chan struct{} // It is closed when the request may be sent.
}

// enter waits until a request may be sent. Unless it fails, the caller must call leave or leaveRefused.
func (t *throttle) enter(ctx context.Context) error {
	t.mu.Lock()
	if len(t.waiting) == 0 && t.hasRoom() {
		t.inFlight++
		t.mu.Unlock()
		return nil
	}
	turn := make(chan struct{})
	t.waiting = append(t.waiting, waitingRequest{ctx, turn})
	t.mu.Unlock()
	select {
	case <-turn:
		return nil
	case <-ctx.Done():
		go func() { <-turn; t.leave() }()
		return ctx.Err()
	}
}

// leave is for a request that was not refused, once its answer has been read.
func (t *throttle) leave() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.inFlight--
	t.admitWaiting()
}

// leaveRefused lowers the limit, and reports whether other requests are in flight.
func (t *throttle) leaveRefused() (besideOthers bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.inFlight--
	// If the server refuses even one request, this lifts the limit. Waiting in line would only delay the failure.
	t.limit = t.inFlight
	besideOthers = t.inFlight > 0
	t.raiseLater()
	t.admitWaiting()
	return besideOthers
}

// raise undoes a limit that a stray refusal has set, and keeps slow requests from holding up the rest for long.
func (t *throttle) raise() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.raising = false
	if t.limit += (t.limit + 1) / 2; t.limit >= limitLiftedAt {
		t.limit = 0
	}
	t.raiseLater()
	t.admitWaiting()
}

// The remaining methods are called with t.mu held.

func (t *throttle) raiseLater() {
	if t.limit > 0 && !t.raising {
		t.raising = true
		time.AfterFunc(raiseEvery, t.raise)
	}
}

func (t *throttle) hasRoom() bool { return t.limit == 0 || t.inFlight < t.limit }

// admitWaiting takes requests in the order in which they came, but those of low priority last.
func (t *throttle) admitWaiting() {
	for len(t.waiting) > 0 && t.hasRoom() {
		next := max(slices.IndexFunc(t.waiting, func(r waitingRequest) bool { return !hasLowPriority(r.ctx) }), 0)
		t.inFlight++
		close(t.waiting[next].turn)
		t.waiting = slices.Delete(t.waiting, next, next+1)
	}
}
