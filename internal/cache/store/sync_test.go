package store

import (
	"errors"
	"sync"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestABatchSyncsEveryFileAndTellsEachCallerOfTheirOwn(t *testing.T) {
	var batcher syncBatcher
	var synced sync.Map
	diskFault := errors.New("input/output error")
	syncAll := func(names []string) []error {
		failures := make([]error, len(names))
		for i, name := range names {
			if synced.Store(name, true); name == "bad" {
				failures[i] = diskFault
			}
		}
		return failures
	}
	batcher.syncing.Lock() // An earlier batch is under way, so all these make up the next.
	var callers sync.WaitGroup
	for name, want := range map[string]error{"a": nil, "bad": diskFault, "c": nil} {
		callers.Go(func() {
			Equal(t, name, batcher.sync([]string{name + "-folder", name}, syncAll), want)
			for _, own := range []string{name + "-folder", name} {
				_, done := synced.Load(own)
				Equal(t, own+" was synced before its caller went on", done, true)
			}
		})
	}
	Eventually(t, "all have joined", func() bool {
		batcher.mu.Lock()
		defer batcher.mu.Unlock()
		return batcher.next != nil && len(batcher.next.names) == 6
	})
	batcher.syncing.Unlock()
	callers.Wait()
}
