package daemon

import (
	"context"
	"os"
	"os/exec"
	"syscall"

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
	started, err := describeExisting(ctx, spec)
	if err == nil && !started.Already {
		keepDescriptorsFromChildren()
		if foreground {
			err = supervise(ctx, spec, os.Stderr, func(first Started) {
				if started = first; first.Failure == nil && !first.Already {
					ready(first)
				}
			})
		} else {
			started, err = startInBackground(spec)
		}
		if err == nil && started.Already { // another `atoms mount` was quicker
			started, err = describeExisting(ctx, spec)
		} else if foreground {
			return err
		}
	}
	if err == nil {
		ready(started)
	}
	return err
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
	case spec.Pins != nil && report.LockDigest != spec.lockDigest():
		return Started{}, atom.Errorf(atom.Config, "%s is already mounted, and not under this lock file; run `atoms unmount` first", spec.Root)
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
	supervisor, err := startChild(SuperviseCommand, spec, func(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} })
	if err != nil {
		return started, err
	}
	if started = supervisor.awaitReady(); started.Failure != nil {
		_ = supervisor.Wait() // it has nothing to add
		return started, started.Failure
	}
	return started, nil
}

// Supervise is the main function of a supervisor in the background.
func Supervise(ctx context.Context) error {
	spec, report, err := becomeChild()
	if err != nil {
		return err
	}
	log := boundedLog(spec.Log.Path)
	defer log.Close()
	return supervise(ctx, spec, log, report)
}
