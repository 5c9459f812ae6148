package launcher

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// What the command leaves running may be a `tee` that is still writing. So it is asked to end only after
// a moment, and killed later. One that cannot be killed, such as another user's, is given up on.
const (
	terminateAfter = 250 * time.Millisecond
	killAfter      = 2 * time.Second
	giveUpAfter    = 7 * time.Second
)

// children are the command, and the orphans of its descendants.
type children struct {
	command      int
	status       unix.WaitStatus // It is set before commandEnded is closed.
	commandEnded chan struct{}
	allEnded     chan struct{}
}

// watchChildren reaps all children of this process. command may be 0. changed hears when that stops, goes on or ends.
func watchChildren(command int, changed func(stopped bool)) *children {
	c := &children{command: command, commandEnded: make(chan struct{}), allEnded: make(chan struct{})}
	go func() {
		defer close(c.allEnded)
		for awaited := command; ; {
			var status unix.WaitStatus
			pid, err := unix.Wait4(-1, &status, unix.WUNTRACED|unix.WCONTINUED, nil)
			if errors.Is(err, unix.ECHILD) {
				return
			} else if pid != awaited {
				continue
			}
			if changed(status.Stopped()); status.Exited() || status.Signaled() {
				c.status, awaited = status, 0 // An orphan may get the same number later.
				close(c.commandEnded)
			}
		}
	}()
	return c
}

func (c *children) signalCommand(signal unix.Signal) {
	select {
	case <-c.commandEnded:
	default:
		_ = unix.Kill(c.command, signal) // It may be ending just now.
	}
}

func (c *children) awaitCommand() reply {
	if <-c.commandEnded; c.status.Signaled() {
		return killedBy(c.status.Signal())
	}
	return reply{Exit: Exit{Code: c.status.ExitStatus()}}
}

func killedBy(signal unix.Signal) reply {
	return reply{Exit: Exit{Code: exitSignalled + int(signal), Signal: signal}}
}

// end returns when no child is left. Each one that dies may leave us more, hence the loop.
func (c *children) end(gently bool) {
	asked := map[int]bool{}
	for waited := time.Duration(0); waited < giveUpAfter; {
		started := time.Now()
		select {
		case <-c.allEnded:
			return
		case <-time.After(10 * time.Millisecond):
		}
		// A shell may be waiting for its child, so the first SIGTERM is for all. What they start later may be their clean-up.
		for _, pid := range listChildren(len(asked) == 0) {
			if !gently || waited > killAfter {
				_ = unix.Kill(pid, unix.SIGKILL)
			} else if waited > terminateAfter && !asked[pid] {
				_, _ = unix.Kill(pid, unix.SIGTERM), unix.Kill(pid, unix.SIGCONT)
				asked[pid] = true
			}
		}
		waited += min(time.Since(started), terminateAfter) // Any longer, and they were probably not running either.
	}
}
