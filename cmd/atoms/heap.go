package main

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// The heap may grow by headroom between collections, within these percentages of its live size. Go's default lets it
// double, which collects a small heap too often, and costs a mount with a large one a third more memory.
const (
	headroom     = 16 << 20
	minGCPercent = 20
	maxGCPercent = 400
)

// paceCollector sets the percentage after each collection from now on.
func paceCollector() {
	runtime.AddCleanup(new([64]byte), func(struct{}) {
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		debug.SetGCPercent(int(min(max(100*headroom/(live[0].Value.Uint64()+1), minGCPercent), maxGCPercent)))
		paceCollector()
	}, struct{}{})
}
