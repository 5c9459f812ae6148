// Package heap tunes Go's heap for the whole process, so it is for the program and not for the library.
// Only the first call of one of its functions counts, and none does if the user has set GOGC.
package heap

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

// The heap may grow by headroom between collections, within these percentages of its live size.
// A large heap is mostly cached bytes, which cost little to scan, so it needs no room in proportion.
const (
	headroom     = 16 << 20
	minGCPercent = 20
	maxGCPercent = 200
)

const (
	// bulkSize is enough to fetch a few hundred atoms. Only the part that gets used takes memory.
	bulkSize = 32 << 20
	// At a percentage of 100, the runtime lets the smallest heap grow to 4 MiB.
	bulkGCPercent = 100 * bulkSize / (4 << 20)
)

var tuned sync.Once

// Tune sets the collector's pace for a server.
func Tune() { tuneOnce(func() { adjustPace(0) }) }

// TuneForBulk is Tune for a process that is about to work on many atoms. Its heap starts out large, and in
// huge pages if the kernel has any, which spares it the first collections and thousands of page faults.
func TuneForBulk() {
	tuneOnce(func() {
		// Many systems give huge pages only on request, and Go has no setting that makes one. So the request is made
		// for a block that is then freed untouched, and the runtime takes from that block before it maps more.
		debug.SetGCPercent(-1) // The block would start a collection of its own.
		adviseHugePages(make([]byte, bulkSize))
		runtime.GC()
		debug.SetGCPercent(bulkGCPercent)
		adjustPaceAfterCollection(bulkGCPercent)
	})
}

func tuneOnce(tune func()) {
	if os.Getenv("GOGC") == "" {
		tuned.Do(tune)
	}
}

// adjustPace is given the percentage in force.
func adjustPace(current int) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	percent := int(min(max(100*headroom/(live[0].Value.Uint64()+1), minGCPercent), maxGCPercent))
	if percent != current {
		debug.SetGCPercent(percent)
	}
	adjustPaceAfterCollection(percent)
}

func adjustPaceAfterCollection(current int) { runtime.AddCleanup(new([64]byte), adjustPace, current) }
