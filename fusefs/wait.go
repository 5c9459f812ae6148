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
	errKilled = fmt.Errorf("the caller was killed: %w", context.Canceled)
	errSlow   = fmt.Errorf("the lookup is slow: %w", context.DeadlineExceeded)
)

// How often to look whether the caller is being killed, after an interrupt and before one.
// The kernel sends an interrupt once only, and it may have gone to a server that has since died.
const (
	interruptedPoll = 20 * time.Millisecond
	quietPoll       = time.Second
)

// waitContext is the context of a request. The kernel interrupts a request for any signal, Go's own
// SIGURG included, but the context ends only for one that kills the caller, or after its timeout.
// Most requests never wait, so it starts to watch only when Done is called.
type waitContext struct {
	context.Context
	interrupt <-chan struct{}
	pid       uint32
	timeout   time.Duration // 0 means none
	start     sync.Once
	done      chan struct{}
	stopped   chan struct{}
	err       error // set before done is closed
}

func newWaitContext(interrupt <-chan struct{}, pid uint32, timeout time.Duration) *waitContext {
	return &waitContext{
		Context: context.Background(), interrupt: interrupt, pid: pid, timeout: timeout,
		done: make(chan struct{}), stopped: make(chan struct{}),
	}
}

func (w *waitContext) Done() <-chan struct{} {
	w.start.Do(func() { go w.watch() })
	return w.done
}

func (w *waitContext) Err() error {
	select {
	case <-w.done:
		return w.err
	default:
		return nil
	}
}

func (w *waitContext) stop() { close(w.stopped) }

func (w *waitContext) watch() {
	var deadline <-chan time.Time
	if w.timeout > 0 {
		deadline = time.After(w.timeout)
	}
	defer close(w.done)
	for interrupt, poll := w.interrupt, quietPoll; ; {
		select {
		case <-w.stopped:
			w.err = context.Canceled
			return
		case <-deadline:
			w.err = errSlow
			return
		case <-interrupt:
			interrupt, poll = nil, interruptedPoll
		case <-time.After(poll):
		}
		if dying(w.pid) {
			w.err = errKilled
			return
		}
	}
}

func dying(pid uint32) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err == nil && fatalSignalPending(string(status))
}

// survivable signals do not end a process that leaves them to their default action.
var survivable = []syscall.Signal{
	syscall.SIGCHLD, syscall.SIGCONT, syscall.SIGURG, syscall.SIGWINCH,
	syscall.SIGSTOP, syscall.SIGTSTP, syscall.SIGTTIN, syscall.SIGTTOU,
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
