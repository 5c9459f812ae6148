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
	if number != unix.SIGINT && number != unix.SIGQUIT && number != unix.SIGWINCH {
		return false
	}
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer terminal.Close()
	foreground, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	return err == nil && foreground == unix.Getpgrp()
}
