package fetch

import (
	"context"
	"net"
	"time"
)

// maxRedialDelay is the most time that a connection attempt is given before another is made.
const maxRedialDelay = 400 * time.Millisecond

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// hedged makes further attempts beside one that is slow, and takes whichever connects first.
//
// A small server, such as Python's, queues five connections and silently drops the rest of a burst. The kernel
// would repeat all those in the same instant, once a second, so that most are dropped again until they time out.
// Attempts at random moments find room in the queue. The first attempt goes on, so a slow link loses nothing.
func hedged(dial dialFunc) dialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		later := make(chan net.Conn, 1)
		timer := time.AfterFunc(jittered(maxRedialDelay), func() {
			later <- redial(ctx, dial, network, address)
			cancel()
		})
		conn, err := dial(ctx, network, address)
		if timer.Stop() {
			return conn, err
		}
		cancel()
		if other := <-later; other != nil && err != nil {
			return other, nil
		} else if other != nil {
			_ = other.Close()
		}
		return conn, err
	}
}

// redial makes one short attempt after another. It returns nil if ctx ends first.
func redial(ctx context.Context, dial dialFunc, network, address string) net.Conn {
	for ctx.Err() == nil {
		attempt, cancel := context.WithTimeout(ctx, jittered(maxRedialDelay))
		conn, err := dial(attempt, network, address)
		if err == nil {
			cancel()
			return conn
		}
		<-attempt.Done() // An attempt that fails at once must not be repeated at once.
		cancel()
	}
	return nil
}
