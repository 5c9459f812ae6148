package schedule

import "sync"

// Background runs work that nobody waits for and that may be skipped, at most one piece for each key.
// Its limits are for each user, so that one user's slow work does not put off another's.
type Background[K comparable] struct {
	tasks     *Tasks
	slots     *Semaphores[uint32]
	maxQueued int

	mu     sync.Mutex
	queued map[K]bool // This includes what is running.
	byUser map[uint32]int
}

// NewBackground runs up to parallel pieces of a user's work at once, and holds up to maxQueued.
func NewBackground[K comparable](tasks *Tasks, parallel, maxQueued int) *Background[K] {
	return &Background[K]{
		tasks: tasks, slots: NewSemaphores[uint32](parallel), maxQueued: maxQueued,
		queued: map[K]bool{}, byUser: map[uint32]int{},
	}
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
		if release, err := b.slots.Acquire(b.tasks.Context(), user); err == nil {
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
