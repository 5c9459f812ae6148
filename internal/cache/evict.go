package cache

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// recountAfter bounds how long other processes' atoms go uncounted.
const recountAfter = 5 * time.Minute

// ledger spares eviction a walk of the store for each arrival. It stays empty without max_size.
type ledger struct {
	evicting  sync.Mutex // guards countedAt and queue; taken before mu
	countedAt time.Time
	queue     []use // least recently used first, as far as was known when each was queued

	mu    sync.Mutex
	sizes map[atom.ID]int64
	total int64
}

type use struct {
	id   atom.ID
	size int64
	last time.Time
}

func byLastUse(a, b use) int { return a.last.Compare(b.last) }

func (l *ledger) enqueue(u use) {
	i, _ := slices.BinarySearchFunc(l.queue, u, byLastUse)
	l.queue = slices.Insert(l.queue, i, u)
}

// note sets an entry's size; 0 means that it is gone.
func (l *ledger) note(id atom.ID, size int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sizes == nil {
		return
	}
	l.total += size - l.sizes[id]
	if l.sizes[id] = size; size == 0 {
		delete(l.sizes, id)
	}
}

func (l *ledger) over(limit int64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.total > limit
}

func (c *Cache) uses() ([]use, error) {
	ids, err := c.store.Entries()
	uses := make([]use, len(ids))
	for i, id := range ids {
		record, _ := c.store.ReadRecord(id)
		if uses[i] = (use{id, record.Size(), c.store.LastUse(id)}); uses[i].size == 0 {
			uses[i].size, _ = c.store.Measure(id)
		}
	}
	return uses, err
}

func (c *Cache) recount() error {
	l := &c.ledger
	uses, err := c.uses()
	if err != nil {
		return err
	}
	slices.SortStableFunc(uses, byLastUse)
	l.queue, l.countedAt = uses, c.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sizes, l.total = make(map[atom.ID]int64, len(uses)), 0
	for _, u := range uses {
		l.sizes[u.id] = u.size
		l.total += u.size
	}
	return nil
}

// makeRoom follows the arrival of an atom. Its flight holds that atom's locks, so it waits for no other.
func (c *Cache) makeRoom(id atom.ID, size int64) {
	if c.MaxSize == 0 {
		return
	}
	c.ledger.evicting.Lock()
	defer c.ledger.evicting.Unlock()
	c.ledger.note(id, size)
	c.ledger.enqueue(use{id: id, last: c.store.LastUse(id)})
	if _, err := c.evict(false); err != nil {
		c.Logger.Warn("max_size could not be enforced", "cause", err)
	}
}

// Trim enforces max_size now, and returns the number of atoms evicted.
// If it is to recount, it first walks the store for what other processes have added.
func (c *Cache) Trim(ctx context.Context, recount bool) (int, error) {
	if c.MaxSize == 0 {
		return 0, nil
	}
	c.Settle(ctx)
	c.ledger.evicting.Lock()
	defer c.ledger.evicting.Unlock()
	return c.evict(recount)
}

func (c *Cache) evict(recount bool) (evicted int, err error) {
	l := &c.ledger
	if recount || c.now().Sub(l.countedAt) > recountAfter {
		if err := c.recount(); err != nil {
			return 0, err
		}
	}
	var busy []use
	for l.over(c.MaxSize) && len(l.queue) > 0 {
		next := l.queue[0]
		l.queue = l.queue[1:]
		switch last := c.store.LastUse(next.id); {
		case c.isPinned(next.id): // out of the queue until the next count
		case !c.Has(next.id):
			l.note(next.id, 0)
		case last.After(next.last):
			l.enqueue(use{id: next.id, last: last})
		case c.locked(noWait, next.id, func() error { return c.discard(next.id) }) != nil:
			busy = append(busy, next)
		default:
			c.Logger.Debug("evicted", "id", next.id.String())
			c.tally.evictions.Add(1)
			evicted++
		}
	}
	for _, u := range busy {
		l.enqueue(u)
	}
	return evicted, nil
}
