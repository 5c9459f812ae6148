package schedule

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
)

// ErrClosed says that work was not done, because of a shutdown or because all its callers had left.
var ErrClosed = errors.New("the work was called off")

// Caller is the user and the process that ask for work.
type Caller struct{ UID, PID uint32 }

func (c Caller) String() string { return fmt.Sprintf("uid %d, pid %d", c.UID, c.PID) }

// Group lets callers with the same key share one call, as package singleflight does. Unlike there,
// a call may answer before it ends, it goes on when its callers leave, and it is called off if
// they leave while it is still waiting for its turn. The zero Group is ready.
type Group[K comparable, V any] struct {
	// Tasks run the calls. If it is nil, nothing waits for a call but its callers.
	Tasks *Tasks

	mu     sync.Mutex     // It guards the rest, and the marked fields of every Call.
	calls  map[K]*Call[V] // Those that a new caller can join.
	shared int64
}

// Call is one run of a Group's work.
type Call[V any] struct {
	mu     *sync.Mutex
	user   uint32          // The user of the caller that started it.
	wanted context.Context // It ends when the call is called off.
	cancel context.CancelFunc
	unlist func() // It keeps new callers from joining, and is called with mu held.
	done   chan struct{}
	answer V // It is set before done is closed.

	// Guarded by mu.
	waiters      int
	callers      map[Caller]bool
	queued       bool
	waitsForSlot bool
	overQuota    chan struct{} // It is closed, and replaced, when waitsForSlot is set.
	answered     bool
}

// Do joins the call for key, or starts work as a new one, and waits for its answer until ctx ends.
// work must call Answer once.
func (g *Group[K, V]) Do(ctx context.Context, key K, caller Caller, work func(*Call[V])) (answer V, err error) {
	for {
		call, overQuota := g.join(key, caller, work)
		if call == nil {
			return answer, ErrClosed
		}
		select {
		case <-call.done:
		case <-overQuota:
		case <-ctx.Done():
		}
		if !call.leave() {
			return call.answer, nil
		} else if ctx.Err() != nil {
			if g.Tasks == nil && call.wanted.Err() != nil {
				<-call.done // Nobody else would wait for it to clean up.
			}
			return answer, ctx.Err()
		}
	}
}

// join never has one user wait for another's quota. If the call is another user's and comes to wait for
// a slot, overQuota is closed: the caller should then leave, and start a call under their own quota.
func (g *Group[K, V]) join(key K, caller Caller, work func(*Call[V])) (call *Call[V], overQuota <-chan struct{}) {
	g.mu.Lock()
	defer g.mu.Unlock()
	call = g.calls[key]
	if call == nil || (call.waitsForSlot && call.user != caller.UID) {
		if call = g.start(key, caller.UID, work); call == nil {
			return nil, nil
		}
	} else if !call.callers[caller] {
		g.shared++
	}
	call.callers[caller] = true
	call.waiters++
	if call.user == caller.UID {
		return call, nil
	}
	return call, call.overQuota
}

func (g *Group[K, V]) start(key K, user uint32, work func(*Call[V])) *Call[V] {
	call := &Call[V]{mu: &g.mu, user: user, done: make(chan struct{}), callers: map[Caller]bool{}}
	call.overQuota = make(chan struct{})
	tasks := cmp.Or(g.Tasks, NewTasks())
	call.wanted, call.cancel = context.WithCancel(tasks.Context())
	call.unlist = func() {
		if g.calls[key] == call {
			delete(g.calls, key)
		}
	}
	started := tasks.Go(func() {
		defer call.cancel()
		work(call)
	})
	if !started {
		call.cancel()
		return nil
	}
	if g.calls == nil {
		g.calls = map[K]*Call[V]{}
	}
	g.calls[key] = call
	return call
}

// Counts returns the number of calls that can be joined, and of callers so far that joined another's call.
func (g *Group[K, V]) Counts() (calls int, shared int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.calls), g.shared
}

// Answer ends the wait of the call's callers. answer hears how many they are, and must not block.
func (j *Call[V]) Answer(answer func(callers int) V) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.answer, j.answered = answer(j.waiters), true
	j.unlist()
	close(j.done)
}

// Wait takes a lock. If the call has to wait for it and all its callers leave, it returns ErrClosed.
func (j *Call[V]) Wait(lock Acquirer) (release func(), err error) { return j.wait(lock, false) }

// WaitForSlot is Wait for a slot in the quota of the user who started the call.
func (j *Call[V]) WaitForSlot(slot Acquirer) (release func(), err error) { return j.wait(slot, true) }

func (j *Call[V]) wait(acquire Acquirer, forSlot bool) (release func(), err error) {
	if release, err = acquire(NoWait); err == nil {
		return release, nil
	}
	j.setQueued(true, forSlot)
	defer j.setQueued(false, false)
	if release, err = acquire(j.wanted); err != nil {
		return nil, ErrClosed
	}
	return release, nil
}

// WhileWanted runs a step whose context ends if all callers leave.
func (j *Call[V]) WhileWanted(step func(context.Context)) {
	j.setQueued(true, false)
	defer j.setQueued(false, false)
	step(j.wanted)
}

func (j *Call[V]) setQueued(queued, forSlot bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.queued, j.waitsForSlot = queued, forSlot
	if forSlot {
		close(j.overQuota)
		j.overQuota = make(chan struct{})
	}
	j.cancelIfUnwanted()
}

// leave reports false if the answer came first. The caller was then counted, and must take it.
func (j *Call[V]) leave() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if !j.answered {
		j.waiters--
		j.cancelIfUnwanted()
	}
	return !j.answered
}

// cancelIfUnwanted keeps the queue from filling with calls that nobody waits for any more.
func (j *Call[V]) cancelIfUnwanted() {
	if j.queued && j.waiters == 0 {
		j.unlist()
		j.cancel()
	}
}
