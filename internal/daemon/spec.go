// Package daemon is the life of a mount.
//
// A supervisor starts a server and restarts it if it dies. The server opens the store, mounts
// over it, and answers the kernel and the control socket. In the foreground `atoms mount` is
// the supervisor; otherwise it starts one and waits until that reports ready.
//
// The control socket has a random abstract name, which is also the mount's source in the mount
// table. So it is found from the root alone, leaves no file, and cannot be taken in advance.
// The supervisor holds it, so that commands wait out a restart.
package daemon

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/ops"
)

// The hidden commands by which the program starts itself.
const (
	SuperviseCommand = "supervise"
	ServeCommand     = "serve"
)

// Descriptors that a child inherits.
const (
	readyFD    = 3
	listenerFD = 4
	rootFD     = 5
)

// Spec is what to mount, and how. A child reads it from its standard input.
type Spec struct {
	Root         string
	ConfigFile   string
	ConfigDigest atom.Digest
	AllowOther   bool
	Browse       bool
	Offline      bool
	Metrics      string
	LockFile     string
	Pins         ops.Pins // read once, so that a restart serves the same bytes
	Log          LogOptions

	// The supervisor's part.
	Name     string
	Restarts int
}

// Started is how a start went.
type Started struct {
	Mount    ops.Mount
	Already  bool // the root was mounted before
	Warnings []string
	Failure  *atom.Error
}

func (s Spec) lockDigest() string { return s.Pins.Digest() }

// child is this program, started in another role.
type child struct {
	*exec.Cmd
	lifeline io.WriteCloser // its standard input
	ready    *os.File
}

func startChild(role string, spec Spec, prepare func(*exec.Cmd)) (*child, error) {
	ready, readyEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer readyEnd.Close()
	// The program's file may be gone by now, after `go run` or an upgrade.
	cmd := &exec.Cmd{Path: "/proc/self/exe", Args: []string{"atoms", role, spec.Root}, Dir: "/", ExtraFiles: []*os.File{readyEnd}}
	prepare(cmd)
	lifeline, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		_ = ready.Close()
		return nil, atom.Errorf(atom.Config, "the mount's process cannot be started: %w; mounting needs Linux, with /proc", err)
	}
	_ = json.NewEncoder(lifeline).Encode(spec) // if the child has died, awaitReady says so
	return &child{Cmd: cmd, lifeline: lifeline, ready: ready}, nil
}

func (c *child) awaitReady() (started Started) {
	defer c.ready.Close()
	if json.NewDecoder(c.ready).Decode(&started) != nil {
		started.Failure = atom.Errorf(atom.Storage, "the mount's process died while starting; run `atoms mount --foreground` to see why")
	}
	return started
}

// becomeChild is the other side of startChild. report must be called once.
func becomeChild() (spec Spec, report func(Started), err error) {
	if err := json.NewDecoder(os.Stdin).Decode(&spec); err != nil {
		return spec, nil, atom.Errorf(atom.Usage, "this command is for `atoms mount` to run")
	}
	_ = os.WriteFile("/proc/self/comm", []byte("atoms"), 0) // else ps says "exe"
	keepDescriptorsFromChildren()
	ready := os.NewFile(readyFD, "ready")
	return spec, func(started Started) {
		_ = json.NewEncoder(ready).Encode(started) // the parent may have gone
		_ = ready.Close()
	}, nil
}

// keepDescriptorsFromChildren stops a daemon from holding a pipe or a lock of the shell that started it.
func keepDescriptorsFromChildren() {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		var fd int
		if _, err := fmt.Sscan(entry.Name(), &fd); err == nil && fd > 2 {
			syscall.CloseOnExec(fd)
		}
	}
}

func failed(err error) Started { return Started{Failure: atom.AsError(err)} }
