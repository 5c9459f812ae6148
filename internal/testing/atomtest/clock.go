package atomtest

import (
	"sync/atomic"
	"time"
)

// Clock moves only when told to. The zero Clock is ready.
type Clock struct{ elapsed atomic.Int64 }

// Now stands in for time.Now.
func (c *Clock) Now() time.Time {
	return time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(c.elapsed.Load()))
}

// Advance moves the clock on.
func (c *Clock) Advance(by time.Duration) { c.elapsed.Add(int64(by)) }
