package heap

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"runtime/metrics"
	"slices"
	"strings"
	"testing"
	"unsafe"

	. "github.com/atomcache/atomcache/internal/atomtest"
)

func gcPercent() uint64 {
	sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// mayHaveHugePages reports whether the mapping at the end of block has the kernel's flag for MADV_HUGEPAGE.
func mayHaveHugePages(block []byte) bool {
	address, inside := uintptr(unsafe.Pointer(&block[len(block)-1])), false // It may start in older free space.
	for line := range strings.Lines(string(Must(os.ReadFile("/proc/self/smaps")))) {
		var start, end uintptr
		if _, err := fmt.Sscanf(line, "%x-%x", &start, &end); err == nil {
			inside = start <= address && address < end
		} else if inside && strings.HasPrefix(line, "VmFlags:") {
			return slices.Contains(strings.Fields(line), "hg")
		}
	}
	return false
}

// A process is tuned once, so each case starts the test binary again.
func TestMain(m *testing.M) {
	if os.Getenv("HEAP_TEST_CHILD") == "" {
		os.Exit(m.Run())
	}
	TuneForBulk()
	Tune()
	fmt.Println("huge:", mayHaveHugePages(make([]byte, 8<<20)))
	fmt.Println("at first:", gcPercent())
	for try := 0; try < 10_000 && gcPercent() == bulkGCPercent; try++ {
		runtime.GC()
	}
	fmt.Println("later:", gcPercent())
}

func reportOfChild(gogc string) string {
	child := exec.Command(Must(os.Executable()))
	child.Env = []string{"HEAP_TEST_CHILD=1", "GOGC=" + gogc}
	return string(Must(child.Output()))
}

func TestABulkHeapStartsLargeAndInHugePages(t *testing.T) {
	_, err := os.Stat("/sys/kernel/mm/transparent_hugepage")
	Equal(t, "report", reportOfChild(""), fmt.Sprintf("huge: %t\nat first: 800\nlater: 200\n", err == nil))
}

func TestTheUsersPaceIsLeftAlone(t *testing.T) {
	Equal(t, "report", reportOfChild("50"), "huge: false\nat first: 50\nlater: 50\n")
}
