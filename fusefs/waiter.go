package fusefs

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

var (
	errKilled    = fmt.Errorf("the caller was killed: %w", context.Canceled)
	errImpatient = fmt.Errorf("the lookup is slow: %w", context.DeadlineExceeded)
)

const killPoll = 20 * time.Millisecond

// waiter is the context of a request. The kernel interrupts a request for any signal, Go's own
// SIGURG included, but a waiter ends only for one that kills the caller, or after its patience.
// Most requests never wait, so it starts to watch only when Done is called.
type waiter struct {
	context.Context
	interrupt <-chan struct{}
	pid       uint32
	patience  time.Duration // 0: endless
	start     sync.Once
	done      chan struct{}
	stopped   chan struct{}
	err       error // set before done is closed
}

func newWaiter(interrupt <-chan struct{}, pid uint32, patience time.Duration) *waiter {
	return &waiter{
		Context: context.Background(), interrupt: interrupt, pid: pid, patience: patience,
		done: make(chan struct{}), stopped: make(chan struct{}),
	}
}

func (w *waiter) Done() <-chan struct{} {
	w.start.Do(func() { go w.watch() })
	return w.done
}

func (w *waiter) Err() error {
	select {
	case <-w.done:
		return w.err
	default:
		return nil
	}
}

func (w *waiter) stop() { close(w.stopped) }

func (w *waiter) watch() {
	var deadline, poll <-chan time.Time
	if w.patience > 0 {
		deadline = time.After(w.patience)
	}
	defer close(w.done)
	for interrupt := w.interrupt; ; {
		select {
		case <-w.stopped:
			w.err = context.Canceled
			return
		case <-deadline:
			w.err = errImpatient
			return
		case <-interrupt:
		case <-poll:
		}
		if dying(w.pid) {
			w.err = errKilled
			return
		}
		// A request is interrupted once only, so a later SIGKILL has to be looked for.
		interrupt, poll = nil, time.After(killPoll)
	}
}

func dying(pid uint32) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err == nil && fatalSignalPending(string(status))
}

// survivable signals do not end a process that leaves them to their default action.
var survivable = []syscall.Signal{
	syscall.SIGCHLD, syscall.SIGCONT, syscall.SIGURG, syscall.SIGWINCH, syscall.SIGSTOP, syscall.SIGTSTP, syscall.SIGTTIN, syscall.SIGTTOU,
}

func fatalSignalPending(status string) bool {
	masks := map[string]uint64{}
	for line := range strings.Lines(status) {
		if name, value, _ := strings.Cut(line, ":"); strings.HasPrefix(name, "Sig") || name == "ShdPnd" {
			masks[name], _ = strconv.ParseUint(strings.TrimSpace(value), 16, 64)
		}
	}
	harmless := masks["SigBlk"] | masks["SigIgn"] | masks["SigCgt"]
	for _, signal := range survivable {
		harmless |= 1 << (signal - 1)
	}
	return (masks["SigPnd"]|masks["ShdPnd"])&^harmless != 0
}
