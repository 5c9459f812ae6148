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

// Background runs work that nobody waits for and that may be skipped, at most one piece for each user and key.
// Each piece runs in one of its user's reserved slots. So it leaves the rest of the quota to what that user waits for,
// and one user's slow work does not put off another's.
type Background[K comparable] struct {
	tasks     *Tasks
	quota     *Quota
	maxQueued int

	mu     sync.Mutex
	queued map[uint32]map[K]bool // by user; this includes what is running
}

// NewBackground holds up to maxQueued pieces of each user's work.
func NewBackground[K comparable](tasks *Tasks, quota *Quota, maxQueued int) *Background[K] {
	return &Background[K]{tasks: tasks, quota: quota, maxQueued: maxQueued, queued: map[uint32]map[K]bool{}}
}

// Start queues work, unless the user's queue has some for its key or is full. It does not block.
func (b *Background[K]) Start(key K, user uint32, work func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.queued[user][key] || len(b.queued[user]) >= b.maxQueued {
		return
	} else if b.queued[user] == nil {
		b.queued[user] = map[K]bool{}
	}
	b.queued[user][key] = true
	b.tasks.Go(func() {
		if release, err := b.quota.take(b.tasks.Context(), user, nil); err == nil {
			work()
			release()
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		if delete(b.queued[user], key); len(b.queued[user]) == 0 {
			delete(b.queued, user)
		}
	})
}
