package schedule

import (
	"context"
	"sync"
)

// Tasks are goroutines that outlive the call that started them, and that a shutdown waits for.
type Tasks struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu     sync.Mutex
	closed bool
}

// NewTasks returns an empty set, which the caller must Close.
func NewTasks() *Tasks {
	t := &Tasks{}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t
}

// Context ends when the tasks are to give up.
func (t *Tasks) Context() context.Context { return t.ctx }

// Go starts a task, or reports false because the set is closed.
func (t *Tasks) Go(task func()) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.closed {
		t.running.Go(task)
	}
	return !t.closed
}

// Wait returns when no task is running.
func (t *Tasks) Wait() { t.running.Wait() }

// Close lets the tasks go on until ctx ends, then tells them to give up. It returns when all have ended.
func (t *Tasks) Close(ctx context.Context) {
	defer context.AfterFunc(ctx, t.cancel)()
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	t.Wait()
	t.cancel()
}

// Background runs work that nobody waits for and that may be skipped, at most one piece for each key.
// Each piece runs in one of its user's reserved slots. So it leaves the rest of the quota to what that user waits for,
// and one user's slow work does not put off another's.
type Background[K comparable] struct {
	tasks     *Tasks
	quota     *Quota
	maxQueued int

	mu     sync.Mutex
	queued map[K]bool // This includes what is running.
	byUser map[uint32]int
}

// NewBackground holds up to maxQueued pieces of each user's work.
func NewBackground[K comparable](tasks *Tasks, quota *Quota, maxQueued int) *Background[K] {
	return &Background[K]{tasks: tasks, quota: quota, maxQueued: maxQueued, queued: map[K]bool{}, byUser: map[uint32]int{}}
}

// Start queues work, unless there is some for its key or the user's queue is full. It does not block.
func (b *Background[K]) Start(key K, user uint32, work func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.queued[key] || b.byUser[user] >= b.maxQueued {
		return
	}
	b.queued[key] = true
	b.byUser[user]++
	b.tasks.Go(func() {
		if release, err := b.quota.take(b.tasks.Context(), user, nil); err == nil {
			work()
			release()
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.queued, key)
		if b.byUser[user]--; b.byUser[user] == 0 {
			delete(b.byUser, user)
		}
	})
}
