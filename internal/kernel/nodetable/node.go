package nodetable

import "sync/atomic"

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
