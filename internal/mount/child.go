package mount

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// child is a process of this program in another role.
type child struct {
	process *os.Process
	input   io.WriteCloser
	events  chan event // closed once the process has exited
	exit    error      // set before that
}

// startChild runs an open file, since its path may be gone or hold another binary, after `go run` or an upgrade.
// prepare may add to the command.
func startChild(program *os.File, role string, spec Spec, prepare func(*exec.Cmd)) (*child, error) {
	events, eventsEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer eventsEnd.Close()
	cmd := &exec.Cmd{
		Path: descriptorPath(programFD), Args: []string{"atoms", role, spec.Root}, Dir: "/",
		ExtraFiles: []*os.File{eventsEnd, program},
	}
	prepare(cmd)
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		_ = events.Close()
		return nil, err
	}
	c := &child{process: cmd.Process, input: input, events: make(chan event)}
	exited := make(chan error, 1)
	go func() {
		exited <- cmd.Wait()
		_ = events.SetReadDeadline(time.Now().Add(time.Second)) // a process that it started may have the pipe open
	}()
	go func() {
		c.readEvents(events)
		c.exit = <-exited
		close(c.events)
	}()
	go func() { _ = json.NewEncoder(input).Encode(spec) }() // A child that hangs might never read it. If it has died, its events end.
	return c, nil
}

func (c *child) readEvents(from *os.File) {
	defer from.Close()
	for lines := json.NewDecoder(from); ; {
		var e event
		if lines.Decode(&e) != nil {
			return
		}
		c.events <- e
	}
}

// send must follow the child's first event, by when it has read its Spec.
func (c *child) send(o order) { _ = json.NewEncoder(c.input).Encode(o) } // if the child has died, its events end

// awaitExit kills the child if ctx ends first.
func (c *child) awaitExit(ctx context.Context) {
	defer context.AfterFunc(ctx, func() { _ = c.process.Kill() })()
	for range c.events { // the events of a child that is ending are of no use
	}
}

func (c *child) kill() {
	_ = c.process.Kill() // it may have exited
	c.awaitExit(context.Background())
}

func descriptorPath(fd int) string { return fmt.Sprintf("/proc/self/fd/%d", fd) }

func openOwnProgram() (*os.File, error) {
	program, err := os.Open("/proc/self/exe")
	if err != nil {
		return nil, atom.Errorf(atom.Config, "the mount's process cannot be started: %w; mounting needs Linux, with /proc", err)
	}
	return program, nil
}

// programPath prefers the name by which this program was run, so that a reload follows a link that has been moved.
func programPath() string {
	resolved, _ := os.Executable()
	named, err := exec.LookPath(os.Args[0])
	if err != nil {
		return resolved
	}
	namedInfo, namedErr := os.Stat(named)
	ownInfo, ownErr := os.Stat("/proc/self/exe")
	if named, err = filepath.Abs(named); err != nil || namedErr != nil || ownErr != nil || !os.SameFile(namedInfo, ownInfo) {
		return resolved
	}
	return named
}

// parent is the other side of a child.
type parent struct {
	input  *json.Decoder
	mu     sync.Mutex
	events *os.File
}

func becomeChild() (*parent, Spec, error) {
	var spec Spec
	input := json.NewDecoder(os.Stdin)
	if err := input.Decode(&spec); err != nil {
		return nil, spec, atom.Errorf(atom.Usage, "this command is for `atoms mount` to run")
	}
	_ = os.WriteFile("/proc/self/comm", []byte("atoms"), 0) // else ps shows the descriptor's number
	_ = syscall.Close(programFD)
	keepDescriptorsFromChildren()
	return &parent{input: input, events: os.NewFile(eventsFD, "events")}, spec, nil
}

func (p *parent) send(e event) {
	p.mu.Lock()
	defer p.mu.Unlock()
	_ = json.NewEncoder(p.events).Encode(e) // the parent may have gone
}

// orders is closed when the parent closes this process's input, or dies.
func (p *parent) orders() <-chan order {
	orders := make(chan order)
	go func() {
		defer close(orders)
		for {
			var o order
			if p.input.Decode(&o) != nil {
				return
			}
			orders <- o
		}
	}()
	return orders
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
