package folder

import (
	"io/fs"
	"sync/atomic"
	"testing"
	"testing/fstest"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// hangingFS answers nothing until it is closed.
type hangingFS struct {
	calls atomic.Int64
	ended chan struct{}
}

func (h *hangingFS) Open(name string) (fs.File, error) {
	h.calls.Add(1)
	<-h.ended
	return fstest.MapFS{}.Open(name)
}

func TestAHangingDiskTimesOutAndHoldsFewThreads(t *testing.T) {
	disk, calls := &hangingFS{ended: make(chan struct{})}, make(chan struct{}, 3)
	defer close(disk.ended)
	for range 10 {
		_, err := (&timedFS{files: disk, ctx: t.Context(), timeout: 20 * time.Millisecond, calls: calls}).Open("x")
		Refused(t, err, atom.Unreachable, "timed out")
	}
	Eventually(t, "three calls hang", func() bool { return disk.calls.Load() == 3 })
}
