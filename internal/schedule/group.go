package schedule

import (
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

// Group lets callers with the same key share one job, as package singleflight does. Unlike there,
// a job may answer before it ends, it goes on when its callers leave, and it is called off if
// they leave while it is still waiting for its turn.
type Group[K comparable, V any] struct {
	tasks *Tasks

	mu     sync.Mutex    // It guards the rest, and the marked fields of every Job.
	jobs   map[K]*Job[V] // Those that a new caller can join.
	shared int64
}

// Job is one run of a Group's work.
type Job[V any] struct {
	mu     *sync.Mutex
	user   uint32          // The user of the caller that started it.
	wanted context.Context // It ends when the job is called off.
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

// NewGroup returns a group whose jobs run as tasks.
func NewGroup[K comparable, V any](tasks *Tasks) *Group[K, V] {
	return &Group[K, V]{tasks: tasks, jobs: map[K]*Job[V]{}}
}

// Do joins the job for key, or starts work as a new one, and waits for its answer until ctx ends.
// work must call Answer once.
func (g *Group[K, V]) Do(ctx context.Context, key K, caller Caller, work func(*Job[V])) (answer V, err error) {
	for {
		job, overQuota := g.join(key, caller, work)
		if job == nil {
			return answer, ErrClosed
		}
		select {
		case <-job.done:
		case <-overQuota:
		case <-ctx.Done():
		}
		if !job.leave() {
			return job.answer, nil
		} else if ctx.Err() != nil {
			return answer, ctx.Err()
		}
	}
}

// join never has one user wait for another's quota. If the job is another user's and comes to wait for
// a slot, overQuota is closed: the caller should then leave, and start a job under their own quota.
func (g *Group[K, V]) join(key K, caller Caller, work func(*Job[V])) (job *Job[V], overQuota <-chan struct{}) {
	g.mu.Lock()
	defer g.mu.Unlock()
	job = g.jobs[key]
	if job == nil || (job.waitsForSlot && job.user != caller.UID) {
		if job = g.start(key, caller.UID, work); job == nil {
			return nil, nil
		}
	} else if !job.callers[caller] {
		g.shared++
	}
	job.callers[caller] = true
	job.waiters++
	if job.user == caller.UID {
		return job, nil
	}
	return job, job.overQuota
}

func (g *Group[K, V]) start(key K, user uint32, work func(*Job[V])) *Job[V] {
	job := &Job[V]{mu: &g.mu, user: user, done: make(chan struct{}), callers: map[Caller]bool{}}
	job.overQuota = make(chan struct{})
	job.wanted, job.cancel = context.WithCancel(g.tasks.Context())
	job.unlist = func() {
		if g.jobs[key] == job {
			delete(g.jobs, key)
		}
	}
	started := g.tasks.Go(func() {
		defer job.cancel()
		work(job)
	})
	if !started {
		job.cancel()
		return nil
	}
	g.jobs[key] = job
	return job
}

// Counts returns the number of jobs that can be joined, and of callers so far that joined another's job.
func (g *Group[K, V]) Counts() (jobs int, shared int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.jobs), g.shared
}

// Answer ends the wait of the job's callers. answer hears how many they are, and must not block.
func (j *Job[V]) Answer(answer func(callers int) V) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.answer, j.answered = answer(j.waiters), true
	j.unlist()
	close(j.done)
}

// Wait takes a lock. If the job has to wait for it and all its callers leave, it returns ErrClosed.
func (j *Job[V]) Wait(lock Acquirer) (release func(), err error) { return j.wait(lock, false) }

// WaitForSlot is Wait for a slot in the quota of the user who started the job.
func (j *Job[V]) WaitForSlot(quota *Quota) (release func(), err error) {
	return j.wait(quota.For(j.user), true)
}

func (j *Job[V]) wait(acquire Acquirer, forSlot bool) (release func(), err error) {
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

func (j *Job[V]) setQueued(queued, forSlot bool) {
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
func (j *Job[V]) leave() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if !j.answered {
		j.waiters--
		j.cancelIfUnwanted()
	}
	return !j.answered
}

// cancelIfUnwanted keeps the queue from filling with jobs that nobody waits for any more.
func (j *Job[V]) cancelIfUnwanted() {
	if j.queued && j.waiters == 0 {
		j.unlist()
		j.cancel()
	}
}
