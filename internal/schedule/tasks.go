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
