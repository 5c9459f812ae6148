package mount

import (
	"os"
	"strings"
	"testing"
	"time"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestACrashLoopBacksOff(t *testing.T) {
	for crashes, want := range map[int]time.Duration{1: 0, 3: 0, 4: 100 * time.Millisecond, 6: 400 * time.Millisecond, 10: 5 * time.Second, 1000: 5 * time.Second} {
		Equal(t, "delay", restartDelay(crashes), want)
	}
}

func TestTheLogIsBounded(t *testing.T) {
	dir := t.TempDir()
	log := boundedLog(dir + "/mount.log")
	line := []byte(strings.Repeat("x", 1<<20))
	for range 6 * logMegabytes {
		Must(log.Write(line))
	}
	Check(t, log.Close())
	Eventually(t, "old logs are deleted", func() bool { return len(Must(os.ReadDir(dir))) == 2 })
	for name, content := range Must(Read(os.DirFS(dir))) {
		Equal(t, name+" is within its limit", len(content) <= logMegabytes<<20, true)
	}
}
