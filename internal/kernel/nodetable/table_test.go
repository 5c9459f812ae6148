//go:build linux

package nodetable

import (
	"bytes"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"unsafe"

	"github.com/atomcache/atomcache/internal/kernel/shm"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// opener returns a function that opens the same table again, as the next server would.
func opener(t *testing.T) func() *Table {
	nodes, cells := Must(shm.NewFile("nodes")), Must(shm.NewFile("cells"))
	t.Cleanup(func() { _, _ = nodes.Close(), cells.Close() })
	return func() *Table { return Must(Open(nodes, cells, func(*Node) {})) }
}

func TestTheSharedLayoutStaysAsItIs(t *testing.T) {
	Equal(t, "sizes", []uintptr{unsafe.Sizeof(Node{}), unsafe.Sizeof(cell{})}, []uintptr{64, 64})
}

func TestNodesSurviveReopeningAndNoIDComesTwice(t *testing.T) {
	open, chance := opener(t), rand.New(rand.NewPCG(1, 2))
	table := open()
	held, issued := map[uint64][]byte{}, map[uint64]bool{}
	for step := range 30_000 {
		if step%1000 == 0 {
			table = open()
			Equal(t, "IDs", slices.Sorted(slices.Values(table.IDs())), slices.Sorted(maps.Keys(held)))
			for id, data := range held {
				Equal(t, "data", string(table.Data(table.Get(id))), string(data))
			}
		}
		for id := range held {
			if chance.IntN(3) > 0 {
				table.Forget(table.Get(id), 1)
				delete(held, id)
				Equal(t, "a freed node", table.Get(id), nil)
			}
			break
		}
		key, data := Key{byte(chance.IntN(200))}, bytes.Repeat([]byte{byte(step)}, chance.IntN(200))
		n := table.Add(Node{Key: key, Lookups: 1}, nil, 0, data)
		Equal(t, "issued before", issued[n.ID()], false)
		Equal(t, "the newest of its key", table.Find(key).ID(), n.ID())
		held[n.ID()], issued[n.ID()] = data, true
	}
	Equal(t, "nodes are used again", int(table.nodes.last) < len(held)+100, true)
	Equal(t, "cells are used again", int(table.cells.last) < 3*len(held), true)
}

func TestAParentLastsAsLongAsItsChildren(t *testing.T) {
	open := opener(t)
	table := open()
	old := table.Add(Node{Key: Key{1}, Lookups: 1}, nil, 0, nil)
	oldID, childID := old.ID(), table.Add(Node{Key: Key{2}, Lookups: 1}, old, 7, nil).ID()
	newID := table.Add(Node{Key: Key{1}, Lookups: 1}, nil, 0, nil).ID()
	table.Forget(old, 1)

	table = open()
	Equal(t, "the first ID", oldID, 1)
	Equal(t, "nodes of the key", len(table.FindAll(Key{1})), 2)
	Equal(t, "the newest", table.Find(Key{1}).ID(), newID)
	Equal(t, "position", table.Get(childID).Position(), 7)
	table.Move(table.Get(childID), table.Get(newID), 0)
	Equal(t, "left", table.IDs(), []uint64{childID, newID})
}

func TestANodeWithNoGenerationLeftIsRetired(t *testing.T) {
	table := opener(t)()
	n := table.Add(Node{}, nil, 0, nil)
	n.generation = math.MaxUint32 - 2
	table.Forget(n, 0)
	Equal(t, "the next ID", table.Add(Node{}, nil, 0, nil).ID(), 2)
}
