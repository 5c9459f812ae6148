package schedule

import (
	"sync"
	"time"
)

// steps is the number of parts in which a Timer counts its time.
const steps = 16

// Timer is a timeout that counts only the time in which this process is running. It counts in steps, and a step that
// comes late, because the process was stopped or the machine asleep, is still one step.
type Timer struct {
	mu   sync.Mutex
	step time.Duration
	left int // 0 once it has expired or was stopped
	next *time.Timer

	waitOn func() bool
}

// AfterFunc calls expired in a goroutine of its own, when the timeout has passed.
func AfterFunc(timeout time.Duration, expired func()) *Timer {
	return AfterFuncUnless(timeout, func() bool { return false }, expired)
}

// AfterFuncUnless is AfterFunc, but puts off the call for as long as waitOn reports true. That must not block.
func AfterFuncUnless(timeout time.Duration, waitOn func() bool, expired func()) *Timer {
	t := &Timer{step: timeout / steps, left: steps, waitOn: waitOn}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.next = time.AfterFunc(t.step, func() {
		if t.count() {
			expired()
		}
	})
	return t
}

func (t *Timer) count() (expired bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.left == 0 {
		return false
	}
	if t.left > 1 || !t.waitOn() {
		t.left--
	}
	if t.left > 0 {
		t.next.Reset(t.step)
	}
	return t.left == 0
}

// Restart gives the whole timeout again.
func (t *Timer) Restart() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.left = steps
	t.next.Reset(t.step)
}

// Stop keeps the timer from expiring.
func (t *Timer) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.left = 0
	t.next.Stop()
}
