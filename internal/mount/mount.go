package mount

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"os"
	"os/exec"
	"syscall"
	"time"
	"unicode/utf8"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
)

// Request is one run of `atoms mount`.
type Request struct {
	Spec
	Foreground bool
	// Ready is called once the mount answers.
	Ready func(Started)
}

// Mount mounts the root, unless it is mounted.
// In the foreground it then supervises the mount until that is unmounted, or ctx ends.
func Mount(ctx context.Context, req Request) error {
	if err := mounttable.Find(req.Root).CheckNotForeign(req.Root); err != nil {
		return err
	}
	existing, err := describeExisting(ctx, req)
	if err == nil && !existing.Already {
		if err := mountAnew(ctx, req); !errors.Is(err, control.ErrMounted) {
			return err
		}
		existing, err = describeExisting(ctx, req)
	}
	if err != nil {
		return err
	}
	req.Ready(existing)
	if req.Foreground {
		standBy(ctx, req.Root)
	}
	return nil
}

// mountAnew returns control.ErrMounted if another `atoms mount` was quicker.
func mountAnew(ctx context.Context, req Request) error {
	for _, path := range []string{req.Root, req.ConfigFile, req.LockFile} {
		if !utf8.ValidString(path) { // In JSON, on its way to the server, it would turn into another.
			return atom.Errorf(atom.Config, "the path %q is not UTF-8, which a mount needs; rename it, or choose another", path)
		}
	}
	keepDescriptorsFromChildren()
	if !req.Foreground {
		return startInBackground(req)
	}
	return supervise(ctx, req.supervisorSpec(), os.Stderr, req.Ready)
}

func (req Request) supervisorSpec() Spec {
	spec := req.Spec
	spec.Program = programPath()
	spec.Loaded, _ = json.Marshal(inputs{Pins: spec.Pins}) // It holds only text and numbers.
	return spec
}

// standBy keeps a systemd unit active for as long as a mount that it did not make is there.
// To systemd, a service that exits at once has failed. Outside systemd it returns at once.
func standBy(ctx context.Context, root string) {
	if notified, _ := systemd.SdNotify(false, systemd.SdNotifyReady); !notified {
		return
	}
	for ctx.Err() == nil && mounttable.Find(root).Ours() {
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

// describeExisting also clears a dead mount.
func describeExisting(ctx context.Context, req Request) (Started, error) {
	report, mounted := control.Ask(ctx, ops.Request{Op: ops.Describe, Root: req.Root, Config: req.ConfigDigest}, nil)
	if !mounted {
		return Started{}, nil
	}
	switch {
	case len(report.Errors) > 0:
		return Started{}, atom.Errorf(report.Errors[0].Code, "%s", report.Errors[0].Message)
	case report.Mount == nil:
		return Started{}, atom.Errorf(atom.Config, "the mount's server gave no description of itself; run `atoms unmount` first")
	case req.Pins != nil && report.LockDigest != req.Pins.Digest():
		return Started{}, atom.Errorf(atom.Config, "%s is already mounted, and not under this lock file; "+
			"if that has changed, run `atoms reload`, or else `atoms unmount` first", req.Root)
	}
	return Started{Mount: *report.Mount, Already: true, Warnings: report.Warnings}, nil
}

func startInBackground(req Request) error {
	program, err := openOwnProgram()
	if err != nil {
		return err
	}
	defer program.Close()
	spec := req.supervisorSpec()
	if spec.Log.Path, err = prepareLog(req.Root); err != nil {
		return err
	}
	supervisor, err := startChild(program, SuperviseCommand, spec, func(cmd *exec.Cmd) {
		cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	})
	if err != nil {
		return atom.Errorf(atom.Config, "the mount's process cannot be started: %w", err)
	}
	first := <-supervisor.events
	switch {
	case first.Started == nil:
		return atom.Errorf(atom.Storage, "the mount's process died while starting; run `atoms mount --foreground` to see why")
	case first.Started.Failure != nil:
		return first.Started.Failure
	case first.Started.Already:
		return control.ErrMounted
	}
	req.Ready(*first.Started)
	return nil
}

// prepareLog refuses a folder that is no cache before a log folder appears in it.
func prepareLog(root string) (path string, err error) {
	if disk, err := control.OpenStore(root, true); err == nil {
		_ = disk.Close()
	} else if atom.KindOf(err) == atom.Config {
		return "", err
	}
	if path, err = createLog(root); err != nil {
		return "", atom.Errorf(atom.Config, "there is no place for the log: %w; set HOME to a folder with room, or use --foreground", err)
	}
	return path, nil
}

// Supervise is the main function of a supervisor in the background.
func Supervise(ctx context.Context) error {
	command, spec, err := becomeChild()
	if err != nil {
		return err
	}
	log := boundedLog(spec.Log.Path)
	defer log.Close()
	announce := func(started Started) { // Only its first call reaches the command.
		command.send(event{Started: &started})
		_ = command.events.Close()
	}
	err = supervise(ctx, spec, log, announce)
	if errors.Is(err, control.ErrMounted) {
		announce(Started{Already: true})
	} else if err != nil {
		announce(failed(err))
	}
	return err
}

// Unmount takes away the mount at root, busy or not, and waits for its processes to end.
// It reports whether there was one.
func Unmount(ctx context.Context, root string) (report ops.Report, wasMounted bool) {
	mount := mounttable.Find(root)
	if err := mount.CheckNotForeign(root); err != nil {
		return ops.Failure(err), false
	}
	asking, cancel := context.WithTimeout(ctx, 2*longestDelay)
	defer cancel()
	report, reached := control.Ask(asking, ops.Request{Op: ops.Unmount, Root: root}, nil)
	if reached && len(report.Errors) == 0 {
		awaitExit(ctx, mount.Name)
	} else if reached && asking.Err() == nil {
		return report, true
	}
	// Nothing is left to do here unless the server hangs.
	if err := mounttable.DetachNamed(root, mount.Name); err != nil {
		return ops.Failure(err), true
	}
	return ops.Report{Mount: &ops.Mount{Path: root}}, mount.Ours()
}

// awaitExit goes by the socket, which the supervisor closes last.
func awaitExit(ctx context.Context, name string) {
	conn, err := net.DialUnix("unix", nil, control.Address(name))
	for deadline := time.Now().Add(stopTimeout); err == nil; conn, err = net.DialUnix("unix", nil, control.Address(name)) {
		_ = conn.Close()
		if time.Sleep(5 * time.Millisecond); ctx.Err() != nil || time.Now().After(deadline) {
			return
		}
	}
}

// ClearDead is Unmount for a mount whose processes have all died. It leaves any other alone.
func ClearDead(_ context.Context, root string) (report ops.Report, wasDead bool) {
	mount := mounttable.Find(root)
	if !mount.Ours() || !mounttable.Dead(root) {
		return ops.Report{Mount: &ops.Mount{Path: root, Mounted: mount.Ours()}}, false
	}
	if err := mounttable.DetachNamed(root, mount.Name); err != nil {
		return ops.Failure(err), true
	}
	return ops.Report{Mount: &ops.Mount{Path: root}}, true
}
