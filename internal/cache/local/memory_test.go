package local

import (
	"fmt"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestMemoryTierSurvivesAScan(t *testing.T) {
	tier := newMemoryTier(100 * (1000 + itemOverhead))
	use := func(n int) (hit bool) {
		digest := Files{"f": fmt.Sprint(n)}.Described()[0].Digest
		if _, hit = tier.items.GetIfPresent(digest); !hit {
			tier.keep(digest, make([]byte, 1000))
		}
		return hit
	}
	for i := range 100 + 20*10 {
		use(i % 60)
		tier.items.CleanUp()
	}
	for i := range 400 {
		use(1000 + i)
	}
	hits := 0
	for i := range 60 {
		if use(i) {
			hits++
		}
	}
	if hits < 50 || tier.used() > tier.size {
		t.Errorf("%d of 60 hot items survived, in %d of %d bytes", hits, tier.used(), tier.size)
	}
}
