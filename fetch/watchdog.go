package fetch

import (
	"context"
	"errors"
	"io"
	"time"
)

const minBytesPerSecond = 1024

var errStalled = errors.New("stalled")

// watchdog ends a request that spends a whole timeout below the minimum rate.
// Such a request is not retried: the other sources have their turn instead.
type watchdog struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	timer   *time.Timer
	timeout time.Duration
	body    io.ReadCloser
	arrived int // since the timer was last reset
}

func startWatchdog(ctx context.Context, timeout time.Duration) *watchdog {
	dog := &watchdog{timeout: timeout}
	dog.ctx, dog.cancel = context.WithCancelCause(ctx)
	dog.timer = time.AfterFunc(timeout, func() { dog.cancel(errStalled) })
	return dog
}

func (d *watchdog) watch(body io.ReadCloser) io.ReadCloser {
	d.body = body
	d.timer.Reset(d.timeout)
	return d
}

func (d *watchdog) Read(p []byte) (int, error) {
	n, err := d.body.Read(p)
	if d.arrived += n; float64(d.arrived) >= d.timeout.Seconds()*minBytesPerSecond {
		d.arrived = 0
		d.timer.Reset(d.timeout)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = d.explain(err)
	}
	return n, err
}

func (d *watchdog) Close() error {
	defer d.stop()
	return d.body.Close()
}

func (d *watchdog) stop() {
	d.timer.Stop()
	d.cancel(nil)
}

func (d *watchdog) explain(err error) error {
	if errors.Is(context.Cause(d.ctx), errStalled) {
		return timeoutError(d.timeout)
	}
	return err
}
