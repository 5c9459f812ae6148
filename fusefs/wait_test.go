package fusefs

import (
	"fmt"
	"syscall"
	"testing"
)

func TestOnlyASignalThatWillKillEndsAWait(t *testing.T) {
	bit := func(signal syscall.Signal) uint64 { return 1 << (signal - 1) }
	for name, c := range map[string]struct {
		thread, process, caught uint64
		fatal                   bool
	}{
		"none":                           {},
		"SIGKILL":                        {thread: bit(syscall.SIGKILL), fatal: true},
		"SIGURG":                         {thread: bit(syscall.SIGURG), caught: bit(syscall.SIGURG)},
		"SIGQUIT":                        {process: bit(syscall.SIGQUIT), fatal: true},
		"SIGWINCH":                       {process: bit(syscall.SIGWINCH)},
		"SIGTERM behind a caught signal": {process: bit(syscall.SIGUSR1) | bit(syscall.SIGTERM), caught: bit(syscall.SIGUSR1), fatal: true},
		"caught SIGQUIT":                 {process: bit(syscall.SIGQUIT), caught: bit(syscall.SIGQUIT)},
	} {
		status := fmt.Sprintf("Name:\tcat\nSigQ:\t1/9\nSigPnd:\t%016x\nShdPnd:\t%016x\nSigCgt:\t%016x\n", c.thread, c.process, c.caught)
		if fatalSignalPending(status) != c.fatal {
			t.Errorf("%s: want fatal = %v", name, c.fatal)
		}
	}
}
