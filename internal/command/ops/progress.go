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

// meter only counts. Other users may share a download, so that must never wait for a slow listener.
type meter struct{ done, total, bytes atomic.Int64 }

// report tells listener, which may be nil, of changes until stop has returned.
func (m *meter) report(listener ProgressFunc) (stop func()) {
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
			if now := (Progress{m.done.Load(), m.total.Load(), m.bytes.Load()}); now != last {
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
