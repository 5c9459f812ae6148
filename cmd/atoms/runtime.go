package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"github.com/atomcache/atomcache/internal/mount"
)

// spareThreads keep the cores busy while other threads wait for the disk, which Go's scheduler is slow to notice.
// Without them, filling a root takes up to a fifth longer on two cores.
const spareThreads = 2

// tuneRuntime leaves alone what the user has set.
func tuneRuntime(command string) {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + spareThreads)
	}
	if os.Getenv("GOGC") == "" {
		paceCollector(minGCPercent(command))
	}
}

// The heap may grow by headroom between collections, within these percentages of its live size. Go's default lets it
// double, which collects a small heap too often, and costs a mount with a large one a third more memory.
const (
	headroom         = 16 << 20
	serverGCPercent  = 20
	defaultGCPercent = 100
	maxGCPercent     = 400
)

// minGCPercent is low only for a mount's server, which keeps its heap for weeks.
// A command that reads many snapshots would pay for it with a third more processor time.
func minGCPercent(command string) uint64 {
	if command == mount.ServerCommand {
		return serverGCPercent
	}
	return defaultGCPercent
}

// paceCollector sets the percentage after each collection from now on.
func paceCollector(minPercent uint64) {
	runtime.AddCleanup(new([64]byte), func(struct{}) {
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		debug.SetGCPercent(int(min(max(100*headroom/(live[0].Value.Uint64()+1), minPercent), maxGCPercent)))
		paceCollector(minPercent)
	}, struct{}{})
}
