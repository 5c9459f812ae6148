package fetch

import (
	"context"
	"net/http"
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
	limit    int             // 0 is none
	waiting  []chan struct{} // Each is closed when its request may be sent.
	raising  bool            // A call of raise is due.
	accepted int64           // It counts the requests that were answered, and not refused.
}

// enter waits until a request may be sent. Unless it fails, the caller must leave.
func (t *throttle) enter(ctx context.Context) error {
	t.mu.Lock()
	if len(t.waiting) == 0 && t.hasRoom() {
		t.inFlight++
		t.mu.Unlock()
		return nil
	}
	turn := make(chan struct{})
	t.waiting = append(t.waiting, turn)
	t.mu.Unlock()
	select {
	case <-turn:
		return nil
	case <-ctx.Done():
		go func() { <-turn; t.leave(nil) }()
		return ctx.Err()
	}
}

// leave takes the server's answer, if there is one. It reports whether that was a refusal beside other requests.
func (t *throttle) leave(resp *http.Response) (overloaded bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.inFlight--
	switch {
	case resp == nil:
	case resp.StatusCode != http.StatusTooManyRequests && resp.StatusCode != http.StatusServiceUnavailable:
		t.accepted++
	case t.inFlight == 0:
		t.limit = 0 // The server refuses even one request, so waiting in line would only delay the failure.
	default:
		t.limit = t.inFlight
		t.raiseLater()
		return true
	}
	t.admitWaiting()
	return false
}

func (t *throttle) acceptedSoFar() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.accepted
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

func (t *throttle) admitWaiting() {
	for len(t.waiting) > 0 && t.hasRoom() {
		t.inFlight++
		close(t.waiting[0])
		t.waiting = t.waiting[1:]
	}
}
