package schedule

import (
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestEachRunsEveryItemOnceAndOnlySoManyAtATime(t *testing.T) {
	items := []string{"a", "b", "c", "d", "e", "f", "g"}
	seen := make([]string, len(items))
	var begun atomic.Int64
	var running sync.WaitGroup
	gate := make(chan struct{})
	running.Go(func() {
		Each(3, items, func(i int, item string) {
			seen[i] += item
			begun.Add(1)
			<-gate
		})
	})
	Eventually(t, "three have begun", func() bool { return begun.Load() >= 3 })
	Equal(t, "those that have begun", slices.Clone(seen), []string{"a", "b", "c", "", "", "", ""})
	close(gate)
	running.Wait()
	Equal(t, "all", seen, items)
}
