package fusefs

import "slices"

const (
	emptyBatch      = 1024
	maxEmptyPerUser = 8 * emptyBatch
)

// emptyNodes bounds the nodes that anyone can make just by naming things: classes without an atom,
// and placeholders. Left alone, the kernel would keep them until it ran short of memory.
type emptyNodes struct {
	madeBy    map[uint64]uint32 // the user that each empty node counts against
	perUser   map[uint32]int
	waiting   []uint64 // oldest first; some may have been filled or freed since
	lastBatch []uint64 // used by the queue of notifications only
}

// atLimit is true only for a user who holds such nodes open, or makes them faster than they are dropped.
func (e *emptyNodes) atLimit(uid uint32) bool { return e.perUser[uid] >= maxEmptyPerUser }

func (e *emptyNodes) has(id uint64) bool {
	_, empty := e.madeBy[id]
	return empty
}

func (e *emptyNodes) remove(id uint64) {
	uid, empty := e.madeBy[id]
	if !empty {
		return
	}
	delete(e.madeBy, id)
	if e.perUser[uid]--; e.perUser[uid] == 0 {
		delete(e.perUser, uid)
	}
}

func (fs *filesystem) markFilled(n *node) {
	n.Set(emptyFlag, false)
	fs.empty.remove(n.ID())
}

func (fs *filesystem) addEmpty(n *node, uid uint32) {
	e := &fs.empty
	n.Set(emptyFlag, true)
	e.madeBy[n.ID()] = uid
	e.perUser[uid]++
	e.waiting = append(e.waiting, n.ID())
	if len(e.waiting) < 2*emptyBatch {
		return
	}
	batch := slices.DeleteFunc(slices.Clone(e.waiting[:emptyBatch]), func(id uint64) bool { return !e.has(id) })
	e.waiting = slices.Delete(e.waiting, 0, emptyBatch)
	fs.notifications.add(func() { fs.dropEmpty(batch) })
}

// dropEmpty prefers pruning, which takes a whole batch and locks no folder. A node that is
// in use survives that, and loses its name when the next batch comes. It takes fs.mu itself.
func (fs *filesystem) dropEmpty(batch []uint64) {
	toDrop := fs.empty.lastBatch
	fs.empty.lastBatch = batch
	if !fs.kernel.Prune(batch) {
		toDrop = batch
	}
	for _, id := range toDrop {
		fs.dropNameIf(id, func(n *node) bool { return n.Has(emptyFlag) })
	}
}
