// Package job is `atoms run`: one command, with a view of the cache that is its own.
//
// This process is the server of the job's mount. Package launcher makes that mount, and runs the command.
package job

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/job/launcher"
	"github.com/atomcache/atomcache/internal/mount"
	"github.com/atomcache/atomcache/internal/project"
	"github.com/atomcache/atomcache/verify"
)

// settleTimeout is how long the end of a job waits for atoms that are on their way to the disk.
const settleTimeout = time.Minute

// Options describe a job.
type Options struct {
	Config   config.Config
	Args     []string
	Umask    int
	Offline  bool
	LockFile string // It is empty if there is none.
	PinUsed  bool   // Result.Used is wanted.
	Logger   *slog.Logger
	Warn     func(string)
}

// Result is how a job went.
type Result struct {
	Exit    launcher.Exit   // It is zero if Run itself failed.
	Used    verify.LockFile // It pins the atoms that a command which succeeded has used.
	Refused []ops.Problem
}

type job struct {
	Options
	pins     ops.Pins
	storage  *storage
	plan     launcher.Plan
	launcher *launcher.Launcher
	usage    *usage
}

// Run runs a job. The end of ctx can keep the command from starting. Once it has, signals are passed on to it.
func Run(ctx context.Context, options Options) (result Result, err error) {
	signals := launcher.CatchSignals()
	j := &job{Options: options, usage: newUsage(options.PinUsed)}
	// Parsing a few hundred pins takes as long as starting a process.
	var reading errgroup.Group
	reading.Go(j.readPins)
	if j.storage, err = openStorage(ctx, j.Config.Root); err != nil {
		return result, cmp.Or(reading.Wait(), err)
	}
	if err := j.startLauncher(ctx); err != nil {
		_ = j.storage.disk.Close() // Nothing was written.
		j.storage.removeTemporary()
		return result, cmp.Or(reading.Wait(), err)
	}
	defer j.launcher.Close()
	defer func() { _ = j.storage.disk.Close() }() // What it cannot remove is swept later.
	if err := reading.Wait(); err != nil {
		return result, err
	}

	source := mount.NewBackend(j.storage.disk, j.cacheOptions())
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer closeCache(source.Cache)
	defer stop()
	if j.plan.Mode == launcher.NoMount {
		err = j.copyPinned(ctx, source.Cache)
	} else {
		err = j.serve(serving, source)
	}
	if ctx.Err() != nil {
		return result, ops.ErrInterrupted
	} else if err == nil {
		result.Exit, err = j.launcher.Run(signals)
	}
	if result.Refused = j.usage.refused(); err == nil && result.Exit.Code == 0 && j.PinUsed {
		result.Used, err = j.usage.pin(ctx, j.pins.Lock(), j.Warn)
	}
	return result, err
}

// copyPinned is for a job without a mount. The store alone would not do, since another job may replace a draft there.
func (j *job) copyPinned(ctx context.Context, c *cache.Cache) error {
	if c.Lock == nil {
		return nil // It is under an outer job's mount.
	}
	report := project.New(c, nil, nil).Vendor(ctx, c.Lock, j.plan.Dir, 0o555)
	if len(report.Errors) == 0 {
		return nil
	} else if first := report.Errors[0]; first.ID == "" {
		return atom.Errorf(first.Code, "%w; check the space in TMPDIR", first.Err())
	}
	return atom.Errorf(report.Errors[0].Code, "the command was not run, because some pinned atoms could not be had")
}

func (j *job) readPins() (err error) {
	if j.LockFile != "" {
		j.pins, err = ops.ReadPins(j.LockFile)
	}
	return err
}

func (j *job) cacheOptions() cache.Options {
	options := cache.Options{
		Settings: j.Config.Settings, Offline: j.Offline, Lock: j.pins.Lock(), Logger: j.Logger,
		Job: &cache.JobOptions{Got: j.usage.add},
	}
	if j.storage.sharedRoot != "" {
		shared := newSharedRoot(j.storage.sharedRoot, j.warnUnlessPinned)
		options.Settings, options.Job.Shared = shared.addTo(options.Settings), shared
	}
	return options
}

func (j *job) warnUnlessPinned(draft atom.ID) {
	if j.LockFile == "" {
		j.Warn(fmt.Sprintf("%s: no source gave this draft, so it is the copy in %s, which may be out of date",
			draft, j.storage.sharedRoot))
	}
}

func (j *job) serve(ctx context.Context, source *mount.Backend) error {
	go source.Cache.Prefetch(ctx)
	spec := mount.Spec{
		Root: j.plan.Dir, Name: j.plan.MountName, ConfigFile: j.Config.File,
		Offline: j.Offline, Pins: j.pins,
	}
	if j.LockFile != "" {
		spec.LockFile, _ = filepath.Abs(j.LockFile) // This fails only without a working directory, and so did reading it.
	}
	return mount.ServePrivate(ctx, spec, j.launcher.Connection, source, watchedSource{source, j.usage})
}

// closeCache stores what has arrived, keeps to max_size, and calls off the downloads that nobody needs any more.
func closeCache(c *cache.Cache) {
	ctx, cancel := context.WithTimeout(context.Background(), settleTimeout)
	c.Upkeep.TrimIfGrown(ctx)
	cancel()
	c.Close(ctx)
}

// startLauncher takes the best way that the machine allows to show the command its atoms.
func (j *job) startLauncher(ctx context.Context) error {
	if j.LockFile == "" && !j.PinUsed && isJobMount(ctx, j.Config.Root) {
		return j.try(launcher.NoMount, j.Config.Root) // A Makefile that calls us stays under the outer job's pins.
	}
	if j.LockFile == "" && !j.PinUsed {
		if nearest, found := project.Find(); found {
			j.Warn(fmt.Sprintf("this run is not pinned; to use %s, add --locked", nearest))
		}
	}
	isRoot := os.Geteuid() == 0
	if isRoot && j.try(launcher.MountNamespace, j.Config.Root) == nil {
		return nil
	}
	noNamespace := j.try(launcher.UserNamespace, j.Config.Root)
	if noNamespace == nil {
		if isRoot {
			j.Warn("root lacks CAP_SYS_ADMIN, so the job is in a user namespace, where it cannot make devices or bind low ports")
		}
		return nil
	}

	dir, err := j.storage.temporaryFolder()
	if err != nil {
		return err
	}
	noMount := j.try(launcher.HostMount, dir)
	switch {
	case noMount == nil:
		j.Warn(fmt.Sprintf("the job got no mount namespace (%s), so its atoms are at $%s, which is %s, and not at %s",
			brief(noNamespace), config.RootVariable, dir, j.Config.Root))
		return nil
	case j.PinUsed:
		return atom.Errorf(atom.Config, "--write-lock needs a mount, to see what the command reads; "+
			"write the lock file on another machine, or with `atoms cache lock`. There is no mount because: %w", noMount)
	case j.LockFile == "":
		return atom.Errorf(atom.Config, "give --lock FILE, so that the atoms can be fetched before the command runs; "+
			"`atoms cache lock` writes one. There is no mount because: %w", noMount)
	}
	j.Warn(fmt.Sprintf("the job runs on plain files at $%s, which is %s. There is no mount because: %s",
		config.RootVariable, dir, noMount))
	return j.try(launcher.NoMount, dir)
}

func isJobMount(ctx context.Context, root string) bool {
	report, _ := control.Ask(ctx, ops.Request{Op: ops.Describe, Root: root}, nil)
	return report.Mount != nil && report.Job
}

// brief leaves out the path of our own program, which an error in starting the launcher has.
func brief(err error) error { return cmp.Or(errors.Unwrap(err), err) }

func (j *job) try(mode launcher.Mode, dir string) error {
	root, err := j.storage.disk.Self()
	if err != nil {
		return err
	}
	defer root.Close()
	j.plan = launcher.Plan{
		Mode: mode, Dir: dir, MountName: control.NewName(), Umask: j.Umask, Temporary: j.storage.temporary,
		Args: j.Args, Env: append(os.Environ(), config.RootVariable+"="+dir), Store: root,
	}
	j.launcher, err = launcher.Start(j.plan)
	return err
}
