package web

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/atomcache/atomcache/internal/source"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// numberedConn is the connection that an attempt gave.
type numberedConn struct {
	net.Conn
	attempt int64
	open    *atomic.Int64
}

func (c numberedConn) Close() error {
	c.open.Add(-1)
	return nil
}

func TestASlowConnectionAttemptIsHedged(t *testing.T) {
	const timeout = 5 * time.Second
	refused := errors.New("refused")
	after := func(ctx context.Context, wait time.Duration, outcome error) error {
		select {
		case <-time.After(wait):
			return outcome
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	for name, tc := range map[string]struct {
		connect     func(ctx context.Context, attempt int64) error
		winner      int64
		err         error
		maxAttempts int64
	}{
		"a quick host": {connect: func(context.Context, int64) error { return nil }, winner: 1, maxAttempts: 1},
		"a refusal":    {connect: func(context.Context, int64) error { return refused }, err: refused, maxAttempts: 1},
		"a slow link": {winner: 1, maxAttempts: 20, connect: func(ctx context.Context, _ int64) error {
			return after(ctx, timeout-time.Second, nil)
		}},
		"a full queue": {winner: 3, maxAttempts: 3, connect: func(ctx context.Context, attempt int64) error {
			if attempt < 3 {
				return after(ctx, timeout, source.ErrTimeout)
			}
			return nil
		}},
		"a dead host": {err: source.ErrTimeout, maxAttempts: 25, connect: func(ctx context.Context, attempt int64) error {
			if attempt > 1 {
				return refused
			}
			return after(ctx, timeout, source.ErrTimeout)
		}},
		"both at once": {winner: 1, maxAttempts: 2, connect: func(ctx context.Context, attempt int64) error {
			if attempt == 1 {
				<-ctx.Done()
			}
			return nil
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var attempts, open atomic.Int64
				conn, err := hedged(func(ctx context.Context, _, _ string) (net.Conn, error) {
					attempt := attempts.Add(1)
					if err := tc.connect(ctx, attempt); err != nil {
						return nil, err
					}
					open.Add(1)
					return numberedConn{attempt: attempt, open: &open}, nil
				})(t.Context(), "tcp", "host:80")
				winner, _ := conn.(numberedConn)
				Equal(t, "winner", winner.attempt, tc.winner)
				Equal(t, "error", err, tc.err)
				Equal(t, "open connections", open.Load(), min(tc.winner, 1))
				Equal(t, "few attempts", attempts.Load() <= tc.maxAttempts, true)
			})
		})
	}
}

func TestARequestIsQueuedWhileEarlierOnesAreAnsweredAndNotForEver(t *testing.T) {
	const timeout = time.Hour
	ago := func(timeouts float64) time.Time { return time.Now().Add(-time.Duration(timeouts * float64(timeout))) }
	for name, c := range map[string]struct {
		asked, otherAsked, otherAnswered float64 // timeouts ago
		want                             bool
	}{
		"an earlier one was just answered": {1, 2, 0, true},
		"one of the same burst":            {1, 0.9, 0, true},
		"a later one has overtaken it":     {1, 0.5, 0, false},
		"the queue stands still":           {1, 2, 0.6, false},
		"it has waited too long":           {12, 13, 0, false},
	} {
		var l liveness
		l.lastAnswer.Store(&answerTimes{ago(c.otherAsked), ago(c.otherAnswered)})
		Equal(t, name, l.isQueued(ago(c.asked), timeout), c.want)
	}
}
