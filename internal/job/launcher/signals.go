package launcher

import (
	"os"
	"os/signal"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

var passedOn = []os.Signal{
	unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGABRT, unix.SIGTERM,
	unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGWINCH,
}

// ignoredAtStart are noted before main can catch them. Go tells this only of SIGHUP, which nohup ignores, and SIGINT.
var ignoredAtStart = slices.DeleteFunc(slices.Clone(passedOn), func(s os.Signal) bool { return !signal.Ignored(s) })

// keepIgnoredSignals lets a child inherit them as ignored, which it would not if they were caught.
func keepIgnoredSignals() {
	for _, ignored := range ignoredAtStart {
		signal.Ignore(ignored)
	}
}

// CatchSignals catches those that are meant for the command, from now on.
func CatchSignals() <-chan os.Signal {
	caught := make(chan os.Signal, len(passedOn))
	signal.Notify(caught, passedOn...)
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE) // A warning that nobody reads must not end the job.
	keepIgnoredSignals()
	return caught
}

// ShareInterrupt ends this process with SIGINT if a Ctrl-C has killed the command.
// A shell goes on with its loop or script unless its child has died so.
func (e Exit) ShareInterrupt() {
	if e.Signal == unix.SIGINT && sentByTerminal(e.Signal) {
		signal.Reset(e.Signal)
		_ = unix.Kill(os.Getpid(), e.Signal)
		time.Sleep(time.Second) // Another thread may get the signal.
	}
}

// sentByTerminal reports whether a signal is one that a terminal sends, and this process is in its foreground.
func sentByTerminal(number unix.Signal) bool {
	return (number == unix.SIGINT || number == unix.SIGQUIT || number == unix.SIGWINCH) && foreground() == unix.Getpgrp()
}

// foreground returns the process group that has this process's terminal, or -1.
func foreground() int {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return -1
	}
	defer terminal.Close()
	group, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	if err != nil {
		return -1
	}
	return group
}

// stopWith follows a command that has stopped in a process group of its own, as a shell does at `suspend`.
// The user's shell knows only our group, so `fg` gives the terminal and SIGCONT to us, and we hand them on.
func stopWith(group int) {
	if foreground() != group {
		return
	}
	for holder := 0; holder != -1 && holder != group && holder != unix.Getpgrp(); holder = foreground() {
		_ = unix.Kill(os.Getpid(), unix.SIGTSTP)
		time.Sleep(100 * time.Millisecond) // Another thread may get the signal.
	}
	if terminal, err := os.Open("/dev/tty"); err == nil {
		defer terminal.Close()
		if foreground() != group {
			_ = unix.IoctlSetPointerInt(int(terminal.Fd()), unix.TIOCSPGRP, group)
		}
	}
	_ = unix.Kill(-group, unix.SIGCONT)
}
