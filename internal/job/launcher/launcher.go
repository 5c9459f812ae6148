package launcher

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/kernel/passfd"
)

// launcher is the state of the launcher's own process.
type launcher struct {
	setup
	parent     socket
	parentPID  int
	connection *fusefs.Connection // nil for NoMount

	started  chan struct{} // It is closed once the command has started, or has failed to.
	children *children     // It is set before that, unless the command has failed to start.
}

// Main is the main function of a launcher. args are the number of its socket, and the command.
func Main(args []string) error {
	CatchSignals() // systemd sends SIGTERM to every process of a job, and this one must be the last to go.
	l, err := meetParent(args)
	if err != nil {
		return atom.Errorf(atom.Usage, "this command is for `atoms run` to run")
	}
	err = l.mount()
	_ = passfd.Send(l.parent.conn, l.connection.Files()...) // If the parent has gone, obey finds that out.
	if err != nil {
		send(l.parent, reply{Failure: atom.AsError(err)})
		return nil
	}
	send(l.parent, reply{})
	if finished := l.obey(); !finished {
		l.cleanUpAfterParent()
	}
	return l.removeAll()
}

func (p Plan) removeAll() (err error) {
	if p.Mode == HostMount { // A namespace takes its mounts with it.
		err = mounttable.DetachNamed(p.Dir, p.MountName)
	}
	for _, dir := range p.Temporary {
		_ = os.RemoveAll(dir)
	}
	return err
}

func meetParent(args []string) (l *launcher, err error) {
	if len(args) < 2 {
		return nil, unix.EINVAL
	}
	fd, err := strconv.Atoi(args[0])
	if err != nil {
		return nil, err
	}
	l = &launcher{parentPID: os.Getppid(), started: make(chan struct{})}
	if l.parent, err = newSocket(fd); err != nil {
		return nil, err
	}
	if l.setup, err = receive[setup](l.parent); err != nil {
		return nil, err
	}
	l.Args = args[1:]
	unix.CloseOnExec(l.StoreFD)
	return l, nil
}

func (l *launcher) mount() (err error) {
	adoptOrphans()
	if err := prepareProcess(l.Mode); err != nil || l.Mode == NoMount {
		return err
	}
	// Root's command may switch to another user. Nobody outside the namespace can reach the mount.
	allowOther := l.Mode != HostMount && os.Geteuid() == 0
	l.connection, err = fusefs.Connect(l.Dir, fusefs.Options{Name: l.MountName, AllowOther: allowOther})
	return err
}

// obey follows the parent's orders. It reports false if the parent has died.
func (l *launcher) obey() (finished bool) {
	for {
		next, err := receive[order](l.parent)
		switch {
		case err != nil || next.Finish:
			return err == nil
		case next.Start:
			go l.runCommand()
		default:
			l.passOn(next)
		}
	}
}

// runCommand replies when the command and all that it started have ended.
// It runs apart from obey, since a program that lies in the mount cannot start until it has been fetched.
func (l *launcher) runCommand() {
	runtime.LockOSThread() // Capabilities belong to a thread, and the command dies with the one that started it.
	pid, failure := l.startCommand()
	if failure != nil {
		close(l.started)
		send(l.parent, *failure)
		return
	}
	l.children = watchChildren(pid)
	close(l.started)
	l.leaveSession()
	outcome := l.children.awaitCommand()
	l.children.end(true)
	send(l.parent, outcome)
}

// leaveSession keeps us from looking like a shell that controls the command's process group. The kernel would
// then let Ctrl-Z stop a job that nobody can resume. The leader of a group may not leave, so we join the job's first.
func (l *launcher) leaveSession() {
	if l.ProcessGroup != 0 {
		_ = unix.Setpgid(0, l.ProcessGroup) // If this fails, so does the next line, and we stay as we were.
	}
	_, _ = unix.Setsid()
}

// awaitStart returns nil if the command has not started within a moment.
func (l *launcher) awaitStart() *children {
	select {
	case <-l.started:
		return l.children
	case <-time.After(time.Second):
		return nil
	}
}

func (l *launcher) passOn(o order) {
	running := l.awaitStart()
	if running == nil {
		if o.Signal != unix.SIGWINCH { // Any other would have killed a command that is yet to set its handlers.
			send(l.parent, killedBy(o.Signal))
		}
		return
	}
	// The terminal has signalled the whole group. Many programs take a second Ctrl-C as the order to quit at once.
	if group, _ := unix.Getpgid(running.command); !o.FromTerminal || group != l.ProcessGroup {
		running.signalCommand(o.Signal)
	}
}

func (l *launcher) cleanUpAfterParent() {
	select {
	case <-l.started:
		if l.children != nil {
			l.children.signalCommand(unix.SIGKILL) // This comes first, so that it does not act on a failed read.
		}
	default:
	}
	// The parent's socket closes a moment before its last thread has stopped serving, and its locks are free.
	for try := 0; try < 1000 && os.Getppid() == l.parentPID; try++ {
		time.Sleep(time.Millisecond)
	}
	_ = l.connection.Abandon() // A process that waits for the mount cannot die until it has an answer.
	if running := l.awaitStart(); running != nil {
		running.end(false)
	}
	if disk, err := store.Open(fmt.Sprint("/dev/fd/", l.StoreFD)); err == nil {
		disk.Sweep()
		_ = disk.Close()
	}
}
