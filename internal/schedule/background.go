package schedule

import "sync"

// Background runs work that nobody waits for and that may be skipped, at most one piece for each key.
type Background[K comparable] struct {
	tasks     *Tasks
	slots     semaphore
	maxQueued int

	mu     sync.Mutex
	queued map[K]bool // This includes what is running.
}

// NewBackground runs up to parallel pieces of work at once, and holds up to maxQueued.
func NewBackground[K comparable](tasks *Tasks, parallel, maxQueued int) *Background[K] {
	return &Background[K]{tasks: tasks, slots: make(semaphore, parallel), maxQueued: maxQueued, queued: map[K]bool{}}
}

// Start queues work, unless there is some for its key or the queue is full. It does not block.
func (b *Background[K]) Start(key K, work func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.queued[key] || len(b.queued) >= b.maxQueued {
		return
	}
	b.queued[key] = b.tasks.Go(func() {
		if release, err := b.slots.acquire(b.tasks.Context()); err == nil {
			work()
			release()
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.queued, key)
	})
}
