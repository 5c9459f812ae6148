package schedule

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestATimerCountsOnlyTheTimeInWhichItRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var expired atomic.Int32
		after := func(wait time.Duration) int32 {
			time.Sleep(wait)
			synctest.Wait()
			return expired.Load()
		}
		timer := AfterFunc(steps*time.Second, func() { expired.Add(1) })
		Equal(t, "just before its end", after(steps*time.Second-1), 0)
		timer.Restart()
		timer.next.Reset(time.Hour) // The step comes this late if the process is stopped.
		Equal(t, "after a pause", after(time.Hour+(steps-1)*time.Second-1), 0)
		Equal(t, "at its end", after(1), 1)
		timer.Restart()
		timer.Stop()
		Equal(t, "once stopped", after(time.Hour), 1)
	})
}
