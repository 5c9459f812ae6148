package launcher

import (
	"os"
	"os/signal"
	"slices"

	"golang.org/x/sys/unix"
)

var passedOn = []os.Signal{
	unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGWINCH,
}

// ignoredAtStart are those that nohup, or a script's "&", has switched off. They are noted before main can catch them.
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

// sentByTerminal reports whether a signal is likely to have gone to the whole process group, and so to the
// command too. Many programs take a second Ctrl-C as the order to quit without cleaning up.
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
