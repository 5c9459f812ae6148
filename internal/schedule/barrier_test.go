package schedule

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	. "github.com/atomcache/atomcache/internal/atomtest"
)

func TestHowLongAWorkerWaitsAtABarrier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		barrier := NewBarrier(ctx, time.Minute)
		waited := func() time.Duration {
			barrier.Begin()
			started := time.Now()
			barrier.End()()
			return time.Since(started)
		}
		Equal(t, "alone", waited(), 0)

		barrier.Begin()
		time.AfterFunc(time.Second, func() { barrier.End() })
		Equal(t, "for another", waited(), time.Second)

		barrier.Begin()
		Equal(t, "for one that never ends", waited(), time.Minute)
		time.AfterFunc(time.Second, cancel)
		Equal(t, "until the context ends", waited(), time.Second)

		barrier = nil
		barrier.Begin()
		Equal(t, "without a barrier", waited(), 0)
	})
}
