package nodetable

import (
	"math"
	"slices"
	"sync/atomic"

	"github.com/atomcache/atomcache/internal/kernel/shm"
)

// cell is one link in a chain that holds bytes of any length.
type cell struct {
	next  uint32 // 0 in the last cell
	size  uint8
	bytes [59]byte
}

// allocator hands out the indexes of an array. Index 0 is never used, so that it can mean "none".
type allocator[T any] struct {
	*shm.Array[T]
	free []uint32
	last uint32 // the highest index that was ever handed out
}

// take panics if no memory is left, as an allocation in Go's own heap would.
func (a *allocator[T]) take() uint32 {
	if count := len(a.free); count > 0 {
		index := a.free[count-1]
		a.free = a.free[:count-1]
		return index
	}
	if a.last == math.MaxInt32 {
		panic("the node table is full")
	}
	if a.last++; int(a.last) >= a.Len() {
		if err := a.Grow(); err != nil {
			panic(err)
		}
	}
	return a.last
}

func (a *allocator[T]) at(index uint32) *T { return a.At(int(index)) }

// cells holds chains. A cell is in use only if a node leads to it, so a crash leaks none.
type cells struct{ allocator[cell] }

// replace points head at a new chain that holds data, and frees the old chain.
func (c *cells) replace(head *uint32, data []byte) {
	var first uint32
	link := &first
	for piece := range slices.Chunk(data, len(cell{}.bytes)) {
		*link = c.take()
		current := c.at(*link)
		current.next, current.size = 0, uint8(copy(current.bytes[:], piece))
		link = &current.next
	}
	for index := atomic.SwapUint32(head, first); index != 0; index = c.at(index).next {
		c.free = append(c.free, index)
	}
}

func (c *cells) read(first uint32) (data []byte) {
	for index := first; index != 0; index = c.at(index).next {
		current := c.at(index)
		data = append(data, current.bytes[:current.size]...)
	}
	return data
}

// load works out which cells are free, given the first cell of every chain.
func (c *cells) load(chains []uint32) {
	used := make([]bool, c.Len())
	for _, first := range chains {
		for index := first; index != 0; index = c.at(index).next {
			used[index], c.last = true, max(c.last, index)
		}
	}
	for index := c.last; index > 0; index-- {
		if !used[index] {
			c.free = append(c.free, index)
		}
	}
}
