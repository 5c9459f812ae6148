package schedule

import (
	"sync"
	"sync/atomic"
)

// Each calls do for the items in their order, up to width at a time, and returns when every call has.
func Each[T any](width int, items []T, do func(position int, item T)) {
	var taken atomic.Int64
	var workers sync.WaitGroup
	for range min(width, len(items)) {
		workers.Go(func() {
			for i := int(taken.Add(1)) - 1; i < len(items); i = int(taken.Add(1)) - 1 {
				do(i, items[i])
			}
		})
	}
	workers.Wait()
}
