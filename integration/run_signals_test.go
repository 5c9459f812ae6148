//go:build linux

package integration

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestACommandThatStopsItselfGivesThePromptBack(t *testing.T) {
	w := jobWorld(t)
	w.env = append(w.env, "PS1=outer> ", "TERM=dumb")
	shell, keyboard := w.onTerminal("bash", "--norc", "-i")
	for _, step := range [][2]string{
		{"atoms run sh -c 'kill -TSTP $$; kill -STOP $$; echo $((6 * 7))'", "Stopped"}, {"fg", "Stopped"}, {"fg", "42"},
		// An interactive shell has a process group of its own, and takes the terminal.
		{"PS1='$((7 * 7))> ' atoms run bash --norc -i", "49> "}, {"suspend", "Stopped"}, {"fg", "49> "},
		{"echo $ATOMS_ROOT", w.root}, {"exit", "outer> "},
	} {
		Must(io.WriteString(keyboard, step[0]+"\n"))
		awaitText(t, keyboard, step[1])
	}
	Must(io.WriteString(keyboard, "exit\n"))
	Check(t, shell.Wait())
}

func TestEveryStrayGetsSIGTERMFirst(t *testing.T) {
	w := jobWorld(t)
	Files{"worker": `trap 'echo >asked$1; exit' TERM; echo $$ >ready$1; for _ in $(seq 600); do sleep 0.1; done`}.Write(t, w.home)
	w.check(0, w.job(`(trap : TERM; sh worker 1; :) & await ready1; sh worker 2 & await ready2; kill -STOP $!`))
	Equal(t, "one whose parent waits for it, and one that is stopped", w.sh("echo asked*"), "asked1 asked2\n")
}

// stop stops a process until the test ends.
func stop(t *testing.T, pid int) {
	Check(t, syscall.Kill(pid, syscall.SIGSTOP))
	t.Cleanup(func() { _ = syscall.Kill(pid, syscall.SIGCONT) })
}

// wantWaitingUntilSIGTERM starts a command that has to wait for a stopped server.
func (w *world) wantWaitingUntilSIGTERM(commands ...string) {
	var waiting []*process
	for i, command := range commands {
		waiting = append(waiting, w.shell(fmt.Sprintf("exec atoms %s 2>said%d", command, i)))
	}
	for i, p := range waiting {
		Contains(w.t, w.awaitFile(fmt.Sprint("said", i)), "waiting for the server")
		Check(w.t, p.Process.Signal(syscall.SIGTERM))
		Equal(w.t, commands[i]+" is interrupted", p.wait().code > 128, true)
	}
}

func TestCommandsSayThatTheyWaitForAStoppedServerAndCanBeEnded(t *testing.T) {
	w := jobWorld(t)
	Files{"pins": "format = 1\n"}.Write(t, w.home)
	stop(t, w.mount().PID)
	w.wantWaitingUntilSIGTERM("run true", "run --lock pins true", "status", "add --lock pins "+id)
}

func TestAJobCanBeEndedWhileAnotherUsersServerIsStopped(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	Files{"pins": "format = 1\n"}.Write(t, w.home)
	stop(t, host.mount("--allow-other").PID)
	w.handTo(guestUID).wantWaitingUntilSIGTERM("run --lock pins true")
	w.awaitNothingLeft()
}

func TestAJobHasItsSocketFirstAndCanBeEndedWhileItReadsAPipe(t *testing.T) {
	w := jobWorld(t)
	Check(t, unix.Mkfifo(w.home+"/pipe", 0o600))
	job := w.job("true", "--lock", "pipe")
	var name string
	Eventually(t, "the launcher has mounted", func() bool {
		name = w.sh(fmt.Sprintf(`for pid in $(cat /proc/%d/task/*/children); do grep ' %s ' /proc/$pid/mounts; done | cut -d' ' -f1 || true`,
			job.Process.Pid, w.root))
		return name != ""
	})
	Contains(t, string(Must(os.ReadFile("/proc/net/unix"))), "@"+strings.TrimSpace(name))
	Check(t, job.Process.Signal(syscall.SIGTERM))
	w.check(130, job)
	w.awaitNothingLeft()
}

func TestAWarningThatNobodyReadsDoesNotEndAJob(t *testing.T) {
	w := jobWorld(t)
	w.publish(id, atom.Deprecated, "text")
	Equal(t, "read", w.sh("mkfifo pipe; exec 3<>pipe 4>pipe 3<&-; atoms run cat "+w.path(id, "a.txt")+" 2>&4"), "text")
}

func TestTimeSpentStoppedDoesNotCountTowardATimeout(t *testing.T) {
	w := jobWorld(t, noRetries, "network.timeout_seconds = 5")
	w.publish(id, atom.Published, "text")
	stall, release := Gate()
	defer release()
	w.origin.Break(stall)
	// The kernel hangs up a group with a stopped process when that becomes orphaned, as the tests' own may.
	job := w.start(needProgram(t, "setsid"), binary, "run", "cat", w.path(id, "a.txt"))
	Eventually(t, "the atom is asked for", func() bool { return w.origin.Count(id) > 0 })
	stop(t, job.Process.Pid)
	time.Sleep(5500 * time.Millisecond) // No clock can be injected into the kernel.
	Check(t, job.Process.Signal(syscall.SIGCONT))
	time.Sleep(100 * time.Millisecond) // A timeout that is overdue comes first.
	release()
	Equal(t, "the job", job.wait(), result{stdout: "text"})
}
