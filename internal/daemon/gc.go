package daemon

import (
	"os"
	"runtime"
	"runtime/debug"
	runtimemetrics "runtime/metrics"
)

// The heap may grow by gcHeadroom between collections, within these percentages of its live size.
// A large heap is mostly cached bytes, which cost little to scan, so it needs no room in proportion.
const (
	gcHeadroom   = 16 << 20
	minGCPercent = 20
	maxGCPercent = 200
)

// startTuningGC leaves the pace alone if the user has set one.
func startTuningGC() {
	if os.Getenv("GOGC") == "" {
		tuneGC(0)
	}
}

// tuneGC sets the collector's pace, and runs again after each collection. current is the percentage in force.
func tuneGC(current int) {
	live := []runtimemetrics.Sample{{Name: "/gc/heap/live:bytes"}}
	runtimemetrics.Read(live)
	percent := int(min(max(100*gcHeadroom/(live[0].Value.Uint64()+1), minGCPercent), maxGCPercent))
	if percent != current {
		debug.SetGCPercent(percent)
	}
	runtime.AddCleanup(new([64]byte), tuneGC, percent)
}
