package fusefs

import "slices"

const (
	hollowBatch   = 1024
	hollowPerUser = 8 * hollowBatch
)

// hollowNodes bounds the nodes that anyone can make by naming things: classes without an atom,
// and placeholders. Left alone, the kernel would keep them until it ran short of memory.
type hollowNodes struct {
	waiting   []*node // oldest first; some may have filled since
	byUser    map[uint32]int
	survivors []*node // of the last batch; used by the notifier only
}

// full is reached only by a user who holds such nodes open, or makes them faster than they are dropped.
func (h *hollowNodes) full(uid uint32) bool { return h.byUser[uid] >= hollowPerUser }

func (h *hollowNodes) remove(n *node) {
	if n.hollowOf == nil {
		return
	}
	if h.byUser[*n.hollowOf]--; h.byUser[*n.hollowOf] == 0 {
		delete(h.byUser, *n.hollowOf)
	}
	n.hollowOf = nil
}

func isHollow(n *node) bool { return n.hollowOf != nil }

// addHollow is called with fs.mu held.
func (fs *filesystem) addHollow(n *node, uid uint32) {
	h := &fs.hollow
	n.hollowOf = &uid
	h.byUser[uid]++
	if h.waiting = append(h.waiting, n); len(h.waiting) < 2*hollowBatch {
		return
	}
	batch := slices.DeleteFunc(slices.Clone(h.waiting[:hollowBatch]), func(n *node) bool { return !isHollow(n) })
	h.waiting = slices.Delete(h.waiting, 0, hollowBatch)
	fs.notifier.add(func() { fs.dropHollow(batch) })
}

// dropHollow prefers pruning (Linux 6.18), which takes a whole batch and locks no folder.
// What is in use survives that, and loses its name when the next batch comes.
func (fs *filesystem) dropHollow(batch []*node) {
	ids := make([]uint64, len(batch))
	for i, n := range batch {
		ids[i] = n.id
	}
	unlink := fs.hollow.survivors
	if fs.hollow.survivors = batch; !fs.server.PruneNotify(ids).Ok() {
		unlink = batch
	}
	for _, n := range unlink {
		fs.unlinkIf(n, func() bool { return isHollow(n) })
	}
}
