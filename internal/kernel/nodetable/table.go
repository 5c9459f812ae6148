// Package nodetable records the nodes that the kernel holds of a mount, in memory that outlives the server.
//
// The server may be killed between any two instructions. So a change is prepared where nothing refers to it, and then
// takes effect through one atomic store. Whatever can be derived, such as the index by key and the free lists,
// stays in the process's own memory, and Open builds it again.
package nodetable

import (
	"math"
	"os"
	"slices"
	"sync/atomic"

	"github.com/atomcache/atomcache/internal/kernel/shm"
)

// perChunk makes chunks of 256 KiB, for nodes and cells alike.
const perChunk = 4096

// Table is not safe for concurrent use, and only one process at a time may have it open.
type Table struct {
	nodes      allocator[Node]
	cells      cells
	count      int
	references []int32          // by index: the node's children, and each Ref
	current    map[Key]uint32   // the newest node of each key
	superseded map[Key][]uint32 // the others
	freeing    func(*Node)
}

// Open returns the table that two files from shm.NewFile hold. With nil files it lasts only as long as this process.
// The table calls freeing just before it frees a node.
func Open(nodeFile, cellFile *os.File, freeing func(*Node)) (t *Table, err error) {
	t = &Table{superseded: map[Key][]uint32{}, freeing: freeing}
	if t.nodes.Array, err = shm.Open[Node](nodeFile, perChunk); err != nil {
		return nil, err
	}
	if t.cells.Array, err = shm.Open[cell](cellFile, perChunk); err != nil {
		return nil, err
	}
	t.load()
	return t, nil
}

func (t *Table) load() {
	t.references = make([]int32, t.nodes.Len())
	t.current = make(map[Key]uint32, max(t.nodes.Len()-perChunk, 0))
	var chains []uint32
	// Indexes are first used in order, so the first node without one ends the table.
	for index := uint32(1); int(index) < t.nodes.Len() && t.nodes.at(index).index != 0; index++ {
		t.nodes.last = index
		n := t.nodes.at(index)
		if !n.inUse() {
			t.recycle(n)
			continue
		}
		t.count++
		t.references[n.parentIndex()]++
		if n.superseded {
			t.superseded[n.Key] = append(t.superseded[n.Key], index)
		} else {
			t.current[n.Key] = index
		}
		if n.data != 0 {
			chains = append(chains, n.data)
		}
	}
	t.cells.load(chains)
}

// Len is the number of nodes.
func (t *Table) Len() int { return t.count }

// Get returns the node with this ID, or nil.
func (t *Table) Get(id uint64) *Node {
	if index := uint32(id); index != 0 && index <= t.nodes.last {
		if n := t.nodes.at(index); n.inUse() && n.ID() == id {
			return n
		}
	}
	return nil
}

// Find returns the newest node that was added with key, or nil if that has been freed.
func (t *Table) Find(key Key) *Node {
	if index, found := t.current[key]; found {
		return t.nodes.at(index)
	}
	return nil
}

// FindAll returns every node with key.
func (t *Table) FindAll(key Key) (all []*Node) {
	for _, index := range t.superseded[key] {
		all = append(all, t.nodes.at(index))
	}
	if n := t.Find(key); n != nil {
		all = append(all, n)
	}
	return all
}

// IDs lists every node.
func (t *Table) IDs() []uint64 {
	ids := make([]uint64, 0, t.count)
	for index := uint32(1); index <= t.nodes.last; index++ {
		if n := t.nodes.at(index); n.inUse() {
			ids = append(ids, n.ID())
		}
	}
	return ids
}

// Add makes a node with the exported fields of fields, which takes over its key. The parent may be nil.
func (t *Table) Add(fields Node, parent *Node, position int, data []byte) *Node {
	index := t.nodes.take()
	t.references = append(t.references, make([]int32, t.nodes.Len()-len(t.references))...)
	n := t.nodes.at(index)
	n.index, n.place, n.data, n.superseded = index, 0, 0, false
	n.Key, n.Lookups, n.Modified, n.ValidUntil = fields.Key, fields.Lookups, fields.Modified, fields.ValidUntil
	n.Flags, n.Kind = fields.Flags, fields.Kind
	t.SetData(n, data)
	if parent != nil {
		t.Move(n, parent, position)
	}
	if old := t.Find(n.Key); old != nil {
		old.superseded = true
		t.superseded[n.Key] = append(t.superseded[n.Key], old.index)
	}
	n.nextGeneration()
	t.current[n.Key] = index
	t.count++
	return n
}

// Parent returns the node that n keeps from being freed, or nil.
func (t *Table) Parent(n *Node) *Node {
	if n.parentIndex() == 0 {
		return nil
	}
	return t.nodes.at(n.parentIndex())
}

// Move gives n another parent and position.
func (t *Table) Move(n, parent *Node, position int) {
	old := t.Parent(n)
	t.Ref(parent)
	atomic.StoreUint64(&n.place, uint64(parent.index)<<32|uint64(uint32(position)))
	if old != nil {
		t.Unref(old)
	}
}

// Data returns a copy of the bytes that describe the node.
func (t *Table) Data(n *Node) []byte { return t.cells.read(n.data) }

// SetData replaces the bytes that describe the node.
func (t *Table) SetData(n *Node, data []byte) { t.cells.replace(&n.data, data) }

// Ref keeps a node from being freed until Unref.
func (t *Table) Ref(n *Node) { t.references[n.index]++ }

// Unref undoes one Ref.
func (t *Table) Unref(n *Node) {
	t.references[n.index]--
	t.freeIfUnused(n)
}

// Forget takes down the kernel's count. A node is freed once it has no lookup, child or Ref.
func (t *Table) Forget(n *Node, lookups uint64) {
	n.Lookups -= min(lookups, n.Lookups)
	t.freeIfUnused(n)
}

func (t *Table) freeIfUnused(n *Node) {
	if n.Lookups > 0 || t.references[n.index] > 0 {
		return
	}
	t.freeing(n)
	n.nextGeneration()
	t.count--
	t.SetData(n, nil)
	if !n.superseded {
		delete(t.current, n.Key)
	} else if others := slices.DeleteFunc(t.superseded[n.Key], func(i uint32) bool { return i == n.index }); len(others) > 0 {
		t.superseded[n.Key] = others
	} else {
		delete(t.superseded, n.Key)
	}
	t.recycle(n)
	if parent := t.Parent(n); parent != nil {
		t.Unref(parent)
	}
}

// recycle lets a free node be used again, unless its generations have run out and an ID would repeat.
func (t *Table) recycle(n *Node) {
	if n.generation < math.MaxUint32-1 {
		t.nodes.free = append(t.nodes.free, n.index)
	}
}

// Key identifies what a node stands for.
type Key [16]byte

// Flags are facts about a node. The table's user defines them.
type Flags uint16

// Node is a file, folder or link that the kernel holds. It lives in shared memory, so a change to its layout needs a
// new version of the handover. A pointer to one is good until the node is freed; see Table.Ref.
type Node struct {
	Key      Key
	Lookups  uint64 // the kernel's count of references, which FORGET takes down
	Modified int64  // in nanoseconds of Unix time

	place      uint64 // the parent's index, then a position; one word, so that a crash cannot part them
	index      uint32
	generation uint32 // odd while the node is in use
	data       uint32 // the first cell of each chain, or 0
	_          uint32 // Earlier servers of the same HandoverVersion used this.

	ValidUntil uint32 // in seconds of the monotonic clock
	Flags      Flags
	Kind       uint8
	superseded bool // a newer node has taken the key
}

// ID is the kernel's name for the node. No other node ever gets it. The first node of a table has the ID 1.
func (n *Node) ID() uint64 { return uint64(n.generation/2)<<32 | uint64(n.index) }

// Position is the number that was given with the node's parent.
func (n *Node) Position() int { return int(uint32(n.place)) }

// Has reports whether the flag is set.
func (n *Node) Has(flag Flags) bool { return n.Flags&flag != 0 }

// Set sets or clears a flag.
func (n *Node) Set(flag Flags, on bool) {
	if on {
		n.Flags |= flag
	} else {
		n.Flags &^= flag
	}
}

func (n *Node) inUse() bool { return n.generation%2 == 1 }

func (n *Node) parentIndex() uint32 { return uint32(n.place >> 32) }

// nextGeneration puts the node in use, or out of it. The store is atomic so that it follows every earlier write.
func (n *Node) nextGeneration() { atomic.StoreUint32(&n.generation, n.generation+1) }
