package main

import (
	"runtime"
	"runtime/metrics"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestTheCollectorsPaceFollowsTheHeapsSize(t *testing.T) {
	comesTo := func(percent uint64) func() bool {
		return func() bool {
			runtime.GC()
			now := []metrics.Sample{{Name: "/gc/gogc:percent"}}
			metrics.Read(now)
			return now[0].Value.Uint64() == percent
		}
	}
	paceCollector(serverGCPercent)
	Eventually(t, "a small heap gets the most room", comesTo(maxGCPercent))
	large := make([]byte, 10*headroom)
	Eventually(t, "a large heap gets the least", comesTo(serverGCPercent))
	runtime.KeepAlive(large)
	Eventually(t, "it gets the most again", comesTo(maxGCPercent))
}

func TestOnlyAServerCollectsMoreOftenThanGosDefault(t *testing.T) {
	Equal(t, "a server", minGCPercent("server"), 20)
	Equal(t, "a command", minGCPercent("search"), 100)
	Equal(t, "no command", minGCPercent(""), 100)
}

func TestSpareThreadsAreAddedUnlessTheUserHasSetTheNumber(t *testing.T) {
	before := runtime.GOMAXPROCS(0)
	defer runtime.GOMAXPROCS(before)
	t.Setenv("GOGC", "100")
	t.Setenv("GOMAXPROCS", "1")
	tuneRuntime("cache fetch")
	Equal(t, "threads with GOMAXPROCS", runtime.GOMAXPROCS(0), before)
	t.Setenv("GOMAXPROCS", "")
	tuneRuntime("cache fetch")
	Equal(t, "threads without it", runtime.GOMAXPROCS(0), before+2)
}
