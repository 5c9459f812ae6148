package cache

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

func pinnedID(i int) string { return fmt.Sprintf("%s/kind/n%03d@1.0.0", catalog, i) }

// pinMany publishes count atoms, and restarts the cache under a lock file of them.
func (r *rig) pinMany(count int) {
	r.options.Lock = verify.LockFile{}
	for i := range count {
		files := r.origin.Publish(pinnedID(i), Simple(pinnedID(i), atom.Published, "text"))
		r.options.Lock[ID(pinnedID(i))] = &verify.Pinned{Files: files.Described()}
	}
	r.restart()
}

func TestPrefetchAsksOnceForEachPinnedFile(t *testing.T) {
	r := newRig(t)
	r.pinMany(50)
	Equal(t, "listed before any fetch", len(Must(r.Listing.Names(t.Context(), catalog, "kind"))), 50)
	for range 2 {
		r.Prefetch(t.Context())
		r.restart()
		Equal(t, "requests", r.origin.Count("/kind/"), 100)
		Equal(t, "cached", len(Must(r.Listing.Cached())), 50)
	}
}

func TestAReaderDoesNotWaitForThePrefetchOfOtherAtoms(t *testing.T) {
	r := newRig(t)
	r.pinMany(200)
	last := pinnedID(199)
	rest, openRest := Gate()
	r.origin.Break(func(w http.ResponseWriter, req *http.Request) bool {
		return !strings.Contains(req.URL.Path, last) && rest(w, req)
	})
	var prefetching sync.WaitGroup
	prefetching.Go(func() { r.Prefetch(t.Context()) })
	Eventually(t, "the prefetch has used all its slots", func() bool { return r.slots.InUse() == quota() })

	Must(r.Get(t.Context(), ID(last), Request{})).Release()
	Equal(t, "requests for the next atom in line", r.origin.Count(pinnedID(quota())), 0)
	openRest()
	prefetching.Wait()
	Equal(t, "downloads of the reader's atom", r.origin.Count(last+"/a.txt"), 1)
}

func TestAPrefetchHasLowPriorityUntilAReaderWaitsForItsAtom(t *testing.T) {
	r := newRig(t)
	r.pinMany(2)
	stall, release := Gate()
	r.origin.Break(stall)
	first, second := ID(pinnedID(0)), ID(pinnedID(1))
	var running sync.WaitGroup
	running.Go(func() { r.Prefetch(t.Context()) })
	Eventually(t, "both are asked for", func() bool { return r.origin.Count("atom.toml") == 2 })
	running.Go(func() { Must(r.Get(t.Context(), second, Request{})).Release() })
	Eventually(t, "the reader's atom is awaited", func() bool { return r.awaited.has(second) })
	Equal(t, "the other is awaited", r.awaited.has(first), false)
	release()
	running.Wait()
	Equal(t, "atoms awaited afterwards", len(r.awaited.callers), 0)
}

func TestADownloadThatHangsKeepsNoOtherAtomFromTheDisk(t *testing.T) {
	r := newRig(t)
	r.pinMany(20)
	stall, release := Gate()
	r.origin.Break(Only(pinnedID(0), stall))
	var prefetching sync.WaitGroup
	prefetching.Go(func() { r.Prefetch(t.Context()) })
	Eventually(t, "the others are stored", func() bool { return len(Must(r.disk.Entries())) == 19 })
	release()
	prefetching.Wait()
	Equal(t, "stored when Prefetch returns", len(Must(r.disk.Entries())), 20)
}

func TestASilentSourceTakesOnlyItsCatalogsShareOfThePrefetch(t *testing.T) {
	const silentCatalog = "a-silent-catalog"
	silent := NewOrigin(t)
	stall, release := Gate()
	silent.Break(stall)
	r := newRig(t, func(o *Options) { o.Sources[silentCatalog] = []mirror.Source{sourceOf(silent, true)} })
	r.pinMany(50)
	for i := range 50 {
		name := strings.Replace(pinnedID(i), catalog, silentCatalog, 1)
		r.Lock[ID(name)] = &verify.Pinned{Files: Simple(name, atom.Published, "text").Described()}
	}
	r.restart()
	var prefetching sync.WaitGroup
	prefetching.Go(func() { r.Prefetch(t.Context()) })
	Eventually(t, "the other catalog's atoms are all stored", func() bool { return len(Must(r.Listing.Cached())) == 50 })
	Eventually(t, "the silent host is asked", func() bool { return silent.Count("atom.toml") >= quota()/2 })
	Equal(t, "atoms asked of the silent host", silent.Count("atom.toml"), quota()/2)
	release()
	prefetching.Wait()
}

func TestPrefetchMakesTheLifecycleChecksThatAreDue(t *testing.T) {
	r := newRig(t)
	r.pinMany(3)
	r.Prefetch(t.Context())
	r.origin.Publish(pinnedID(1), Simple(pinnedID(1), atom.Retired, "text"))
	r.clock.Advance(25 * time.Hour)
	r.restart()
	r.Prefetch(t.Context())
	r.tasks.Wait()
	Equal(t, "cached", Must(r.Listing.Cached()), []atom.ID{ID(pinnedID(0)), ID(pinnedID(2))})
}
