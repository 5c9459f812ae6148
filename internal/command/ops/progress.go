package ops

import (
	"sync"
	"sync/atomic"
	"time"
)

const progressInterval = 100 * time.Millisecond

// Progress is how far a command has come. Its JSON goes over the control socket.
type Progress struct {
	Done  int64 `json:"done,omitempty"`  // atoms
	Total int64 `json:"total,omitempty"` // atoms
	Bytes int64 `json:"bytes,omitempty"` // downloaded
}

// ProgressFunc hears how far a command has come.
type ProgressFunc func(Progress)

// Meter only counts. Other users may share a download, so that must never wait for a slow listener.
type Meter struct{ Done, Total, Bytes atomic.Int64 }

// Tell has listener, which may be nil, hear of changes until stop has returned.
func (m *Meter) Tell(listener ProgressFunc) (stop func()) {
	if listener == nil {
		return func() {}
	}
	stopped := make(chan struct{})
	var reporter sync.WaitGroup
	reporter.Go(func() {
		var last Progress
		for running := true; running; {
			select {
			case <-stopped:
				running = false
			case <-time.After(progressInterval):
			}
			if now := (Progress{m.Done.Load(), m.Total.Load(), m.Bytes.Load()}); now != last {
				listener(now)
				last = now
			}
		}
	})
	return func() {
		close(stopped)
		reporter.Wait()
	}
}
