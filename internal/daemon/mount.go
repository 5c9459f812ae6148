package daemon

import (
	"context"
	"os"
	"os/exec"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/control"
	"github.com/atomcache/atomcache/internal/mounttable"
	"github.com/atomcache/atomcache/internal/ops"
)

// Mount mounts the root, unless it is mounted, and calls ready once the mount answers.
// In the foreground it then supervises the mount until that is unmounted, or ctx ends.
func Mount(ctx context.Context, spec Spec, foreground bool, ready func(Started)) error {
	if err := mounttable.Find(spec.Root).CheckNotForeign(spec.Root); err != nil {
		return err
	}
	existing, err := describeExisting(ctx, spec)
	if err == nil && !existing.Already {
		var preempted bool
		if preempted, err = mountAnew(ctx, spec, foreground, ready); !preempted {
			return err
		}
		existing, err = describeExisting(ctx, spec)
	}
	if err != nil {
		return err
	}
	ready(existing)
	if foreground {
		standBy(ctx, spec.Root)
	}
	return nil
}

// mountAnew reports whether another `atoms mount` was quicker.
func mountAnew(ctx context.Context, spec Spec, foreground bool, ready func(Started)) (preempted bool, err error) {
	keepDescriptorsFromChildren()
	spec.Program = programPath()
	announce := func(started Started) {
		preempted = started.Already
		if started.Failure == nil && !started.Already {
			ready(started)
		}
	}
	if foreground {
		err = supervise(ctx, spec, os.Stderr, announce)
		return preempted, err
	}
	started, err := startInBackground(spec)
	if err == nil {
		announce(started)
	}
	return preempted, err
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
func describeExisting(ctx context.Context, spec Spec) (Started, error) {
	report, mounted := control.Ask(ctx, ops.Request{Op: ops.Describe, Root: spec.Root, Config: spec.ConfigDigest}, nil)
	switch {
	case !mounted:
		return Started{}, nil
	case len(report.Errors) > 0:
		return Started{}, atom.Errorf(report.Errors[0].Code, "%s", report.Errors[0].Message)
	case report.Mount == nil:
		return Started{}, atom.Errorf(atom.Config, "the mount's server gave no description of itself; run `atoms unmount` first")
	case spec.Pins != nil && report.LockDigest != spec.Pins.Digest():
		return Started{}, atom.Errorf(atom.Config, "%s is already mounted, and not under this lock file; "+
			"if that has changed, run `atoms reload`, or else `atoms unmount` first", spec.Root)
	}
	return Started{Mount: *report.Mount, Already: true, Warnings: report.Warnings}, nil
}

func startInBackground(spec Spec) (started Started, err error) {
	// Refuse a folder that is no cache before a log folder appears in it.
	if disk, err := control.OpenStore(spec.Root, true); err == nil {
		_ = disk.Close()
	} else if atom.KindOf(err) == atom.Config {
		return started, err
	}
	if spec.Log.Path, err = createLog(spec.Root); err != nil {
		return started, atom.Errorf(atom.Config, "there is no place for the log: %w; set HOME, or use --foreground", err)
	}
	program, err := openOwnProgram()
	if err != nil {
		return started, err
	}
	defer program.Close()
	supervisor, err := startChild(program, SuperviseCommand, spec, func(cmd *exec.Cmd) {
		cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	})
	if err != nil {
		return started, atom.Errorf(atom.Config, "the mount's process cannot be started: %w", err)
	}
	first := <-supervisor.events
	if first.Started == nil {
		return started, atom.Errorf(atom.Storage, "the mount's process died while starting; run `atoms mount --foreground` to see why")
	}
	if first.Started.Failure != nil {
		return started, first.Started.Failure
	}
	return *first.Started, nil
}

// Supervise is the main function of a supervisor in the background.
func Supervise(ctx context.Context) error {
	command, spec, err := becomeChild()
	if err != nil {
		return err
	}
	log := boundedLog(spec.Log.Path)
	defer log.Close()
	return supervise(ctx, spec, log, func(started Started) {
		command.send(event{Started: &started})
		_ = command.events.Close()
	})
}
