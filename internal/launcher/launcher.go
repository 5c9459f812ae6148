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
	"github.com/atomcache/atomcache/internal/mounttable"
	"github.com/atomcache/atomcache/internal/store"
)

// launcher is the state of the launcher's own process.
type launcher struct {
	setup
	parent     socket
	parentPID  int
	connection *fusefs.Connection // nil for NoMount
	children   *children          // nil until the command has started
}

// Main is the main function of a launcher. args are the number of its socket, and the command.
func Main(args []string) error {
	runtime.LockOSThread() // Capabilities belong to a thread, and the command dies with the one that started it.
	CatchSignals()         // systemd sends SIGTERM to every process of a job, and this one must be the last to go.
	l, err := meetParent(args)
	if err != nil {
		return atom.Errorf(atom.Usage, "this command is for `atoms run` to run")
	}
	err = l.mount()
	l.parent.sendFiles(l.connection.Files())
	if err != nil {
		send(l.parent, reply{Failure: atom.AsError(err)})
		return nil
	}
	send(l.parent, reply{})
	if finished := l.obey(); !finished {
		l.cleanUpAfterParent()
	}
	if l.Mode == HostMount { // A namespace takes its mounts with it.
		err = mounttable.DetachNamed(l.Dir, l.MountName)
	}
	for _, dir := range l.Temporary {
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
	l = &launcher{parentPID: os.Getppid()}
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
			l.start()
		case l.children != nil:
			l.children.signalCommand(next.Signal)
		}
	}
}

// start replies when the command and all that it started have ended.
func (l *launcher) start() {
	pid, failure := l.startCommand()
	if failure != nil {
		send(l.parent, *failure)
		return
	}
	l.children = watchChildren(pid)
	go func() {
		exitCode := l.children.awaitCommand()
		l.children.end(true)
		send(l.parent, reply{ExitCode: exitCode})
	}()
}

func (l *launcher) cleanUpAfterParent() {
	// The parent's socket closes a moment before its last thread has stopped serving, and its locks are free.
	for try := 0; try < 1000 && os.Getppid() == l.parentPID; try++ {
		time.Sleep(time.Millisecond)
	}
	if l.children != nil {
		l.children.signalCommand(unix.SIGKILL)
	}
	_ = l.connection.Abandon() // A process that waits for the mount cannot die until it has an answer.
	if l.children != nil {
		l.children.end(false)
	}
	if disk, err := store.Open(fmt.Sprint("/dev/fd/", l.StoreFD)); err == nil {
		disk.Sweep()
		_ = disk.Close()
	}
}
