// Package job is `atoms run`: one command, with a view of the cache that is its own.
//
// This process is the server of the job's mount. Package launcher makes that mount, and runs the command. Where nothing
// can be mounted, a copy of the pinned atoms takes the mount's place, and this process answers commands all the same.
package job

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/job/launcher"
	"github.com/atomcache/atomcache/internal/kernel/fuseconn"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/mount"
	"github.com/atomcache/atomcache/internal/project"
	"github.com/atomcache/atomcache/verify"
)

const (
	// settleTimeout is how long the end of a job waits for atoms that are on their way to the disk.
	settleTimeout = time.Minute
	// stuckAfter is how long an interrupted job waits for its own work.
	stuckAfter = 2 * time.Second

	jobSuffix = "-job" // It ends the name of a job's mount.
	rootName  = "root" // It is the root in the temporary folder.
)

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
	name     string // of its mount and its control socket
	pins     ops.Pins
	dates    *dates
	usage    *usage
	warned   sync.Map
	storage  *storage
	cache    *cache.Cache
	socket   *os.File
	plan     launcher.Plan
	launcher *launcher.Launcher
	isCopy   bool     // The command is to read plain files.
	closers  []func() // They run in reverse order.
}

// Run runs a job. The end of ctx can keep the command from starting. Once it has, signals are passed on to it.
func Run(ctx context.Context, options Options) (result Result, err error) {
	signals := launcher.CatchSignals()
	j := &job{Options: options, name: control.NewName() + jobSuffix, usage: newUsage(options.PinUsed)}
	if err = UnlessStuck(ctx, func() error { return j.prepare(ctx) }); errors.Is(err, errStuck) {
		return result, err // The launcher cleans up when this process exits.
	}
	defer UnlessStuck(ctx, j.close) //nolint:errcheck // What is left is swept later.
	if ctx.Err() != nil {
		return result, ops.ErrInterrupted
	} else if err == nil {
		result.Exit, err = j.runCommand(signals)
	}
	if result.Refused = j.usage.refused(); err != nil || result.Exit.Code != 0 || !j.PinUsed {
		return result, err
	}
	var used verify.LockFile
	if err = UnlessStuck(ctx, func() (err error) {
		used, err = j.usage.pin(ctx, j.pins.Lock(), j.Warn)
		j.cache.FlushRetained(used)
		return err
	}); err == nil {
		result.Used = used
		j.dates.adopt(used, j.usage.dateOf)
	}
	return result, err
}

var errStuck = atom.Errorf(atom.Interrupted, "interrupted while waiting for a mount or a file")

// UnlessStuck runs do, but leaves it behind soon after ctx has ended.
// A call on a mount whose server is stopped, or on a pipe, ends only with the process.
func UnlessStuck(ctx context.Context, do func() error) error {
	done := make(chan error, 2)
	go func() { done <- do() }()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(stuckAfter, func() { done <- errStuck }) })()
	return <-done
}

// prepare does all that comes before the command. Call close even after an error.
func (j *job) prepare(ctx context.Context) error {
	// File times lag behind the clock, so a later moment could be after that of the command's first output.
	started, names := time.Now(), projectNames(j.LockFile)
	// A Makefile that calls us stays under the outer job's pins.
	isInner := j.LockFile == "" && !j.PinUsed && isJobRoot(ctx, j.Config.Root)
	if err := j.open(ctx, temporaryName(names[0])); err != nil {
		return err
	} else if isInner {
		return j.try(launcher.NoMount, j.Config.Root)
	}
	// Reading, dating and leasing a few hundred pins takes as long as starting a process.
	var source *mount.Backend
	var pinning errgroup.Group
	pinning.Go(func() (err error) {
		if err = j.readProject(names, started); err == nil {
			source = mount.NewBackend(j.storage.disk, j.cacheOptions())
		}
		return err
	})
	startErr := j.start(ctx)
	if err := pinning.Wait(); err != nil {
		return err
	}
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	j.cache = source.Cache
	j.closers = append(j.closers, func() { _ = j.dates.file.Close() }, func() { closeCache(j.cache) }, stop)
	if startErr != nil {
		return startErr
	}
	if !j.isCopy {
		go source.Cache.Prefetch(serving)
	} else if err := j.copyPinned(ctx, source.Cache); err != nil {
		return err
	}
	spec := mount.Spec{
		Root: j.plan.Dir, Name: j.name, ConfigFile: j.Config.File, ConfigDigest: j.Config.Digest, Offline: j.Offline, Pins: j.pins,
	}
	if j.LockFile != "" {
		spec.LockFile, _ = filepath.Abs(j.LockFile) // This fails only without a working directory, and so did reading it.
	}
	return mount.ServePrivate(serving, spec, j.socket, j.launcher.Connection, source, watchedSource{source, j.usage})
}

// open opens the socket and the store.
func (j *job) open(ctx context.Context, temporary string) (err error) {
	if j.socket, err = mount.ListenPrivate(j.name); err != nil {
		return err
	}
	j.closers = append(j.closers, func() { _ = j.socket.Close() })
	if j.storage, err = openStorage(ctx, j.Config.Root, temporary); err != nil {
		return err
	}
	j.closers = append(j.closers, func() {
		if _ = j.storage.disk.Close(); j.launcher != nil { // What it cannot remove is swept later.
			j.launcher.Close()
			_ = j.storage.lock.Close()
		} else {
			j.storage.removeTemporary()
		}
	})
	return nil
}

// start starts the launcher, with a mount if the machine allows one.
func (j *job) start(ctx context.Context) error {
	if j.storage.sharedRoot != "" {
		j.closers = slices.Insert(j.closers, 0, control.Watch(ctx, j.storage.sharedRoot))
	}
	if nearest, found := project.Find(); found && j.LockFile == "" && !j.PinUsed {
		j.Warn(fmt.Sprintf("this run is not pinned; to use %s, add --locked", nearest))
	}
	noMount := j.tryMounts()
	switch {
	case noMount == nil:
		return nil
	case j.PinUsed:
		return atom.Errorf(atom.Config, "--write-lock needs a mount, to see what the command reads; "+
			"write the lock file on another machine, or with `atoms add`. There is no mount because: %w", noMount)
	case j.LockFile == "":
		return atom.Errorf(atom.Config, "give --locked or --lock FILE, so that the atoms can be fetched before the command runs; "+
			"`atoms add` writes a lock file. There is no mount because: %w", noMount)
	}
	dir, err := j.storage.temporaryFolder(rootName)
	if err != nil {
		return err
	}
	if j.isCopy = true; j.Logger != nil {
		j.Logger.Info("there is no mount", "cause", noMount)
	}
	j.Warn("nothing can be mounted here, so the job runs on plain files at $" + config.RootVariable)
	return j.try(launcher.NoMount, dir)
}

// tryMounts takes the best mount that the machine allows.
func (j *job) tryMounts() error {
	if err := fuseconn.CheckDevice(); err != nil {
		return err
	}
	noNamespace := j.tryNamespaces(j.Config.Root)
	if noNamespace == nil {
		return nil
	}
	dir, err := j.storage.temporaryFolder(rootName)
	if err == nil && j.tryNamespaces(dir) != nil { // The root may be a folder that this user cannot make.
		err = j.try(launcher.HostMount, dir)
	}
	if err == nil {
		// An error in starting the launcher has the path of our own program, which unwrapping leaves out.
		j.Warn(fmt.Sprintf("the job got no mount namespace with its atoms at %s (%s), so they are at $%s, which is %s",
			j.Config.Root, cmp.Or(errors.Unwrap(noNamespace), noNamespace), config.RootVariable, dir))
	}
	return err
}

func (j *job) tryNamespaces(dir string) error {
	isRoot := os.Geteuid() == 0
	if isRoot && j.try(launcher.MountNamespace, dir) == nil {
		return nil
	}
	err := j.try(launcher.UserNamespace, dir)
	if err == nil && isRoot {
		j.Warn("root lacks CAP_SYS_ADMIN, so the job is in a user namespace, where it cannot make devices or bind low ports")
	}
	return err
}

func (j *job) try(mode launcher.Mode, dir string) error {
	root, err := j.storage.disk.Self()
	if err != nil {
		return err
	}
	defer root.Close()
	j.plan = launcher.Plan{
		Mode: mode, Dir: dir, MountName: j.name, Umask: j.Umask, Temporary: j.storage.temporary, Lock: j.storage.lock,
		Args: j.Args, Env: append(os.Environ(), config.RootVariable+"="+dir), Store: root,
		// Root's command may switch to another user. But where all users see the mount, they must get no more than the pins.
		AllowOther: os.Geteuid() == 0 && (mode != launcher.HostMount || j.LockFile != ""),
	}
	j.launcher, err = launcher.Start(j.plan)
	return err
}

// isJobRoot goes by the name, which a sandbox sees too. An older version's job has to be asked.
func isJobRoot(ctx context.Context, root string) bool {
	if found := mounttable.Find(root); !found.Ours() || strings.HasSuffix(found.Name, jobSuffix) {
		return found.Ours()
	}
	report, _ := control.Ask(ctx, ops.Request{Op: ops.Describe, Root: root}, nil)
	return report.Mount != nil && report.Job
}

// copyPinned is for a job without a mount. The store alone would not do, since another job may replace a draft there.
func (j *job) copyPinned(ctx context.Context, c *cache.Cache) error {
	report := project.New(c, nil, nil).Copy(ctx, c.Lock, j.plan.Dir, 0o555)
	if len(report.Errors) > 0 && report.Errors[0].ID == "" {
		return atom.Errorf(report.Errors[0].Code, "%w; check the space in TMPDIR", report.Errors[0].Err())
	} else if len(report.Errors) > 0 {
		return atom.Errorf(report.Errors[0].Code, "the command was not run, because some pinned atoms could not be had")
	}
	for _, warning := range report.Warnings {
		j.warnOnce(warning)
	}
	for id := range c.Lock {
		project.SetTimes(filepath.Join(j.plan.Dir, id.String()), j.dates.of(id, time.Time{}))
	}
	return os.Symlink(j.name, j.plan.Dir+mounttable.LinkSuffix)
}

// runCommand fails if the command may have read other bytes than it was to be served.
func (j *job) runCommand(signals <-chan os.Signal) (launcher.Exit, error) {
	exit, err := j.launcher.Run(signals)
	if err == nil && j.isCopy {
		if name := project.Altered(j.pins.Lock(), j.plan.Dir); name != "" {
			err = atom.Errorf(atom.Storage, "%s was changed or deleted in $%s while the command ran, so that may have read other bytes; "+
				"have it work on a copy", name, config.RootVariable)
		}
	}
	if atom.KindOf(err) == atom.Storage && j.dates != nil {
		j.dates.forget()
	}
	return exit, err
}

func (j *job) close() error {
	for _, closer := range slices.Backward(j.closers) {
		closer()
	}
	return nil
}

// readProject reads the pins, and dates them as of now.
func (j *job) readProject(names []string, now time.Time) (err error) {
	if j.LockFile != "" {
		if j.pins, err = ops.ReadPins(j.LockFile); err != nil {
			return err
		}
	}
	j.dates = openDates(names[0], j.Config.Root, j.LockFile != "" || j.PinUsed)
	j.dates.begin(j.pins.Lock(), now)
	for _, name := range names[1:] {
		j.dates.include(openDates(name, j.Config.Root, true), j.pins.Lock(), now)
	}
	return nil
}

func (j *job) cacheOptions() cache.Options {
	options := cache.Options{
		Settings: j.Config.Settings, Offline: j.Offline, Lock: j.pins.Lock(), Logger: j.Logger,
		Job: &cache.JobOptions{Got: j.usage.add, Warn: j.warnOnce, Date: j.dates.of},
	}
	if j.storage.sharedRoot != "" {
		shared := newSharedRoot(j.storage.sharedRoot, j.warnUnlessPinned)
		options.Settings, options.Shared = shared.addTo(options.Settings), shared
	}
	return options
}

// warnOnce compares warnings up to their first comma. What follows is a time or a cause, which may vary.
func (j *job) warnOnce(warning string) {
	subject, _, _ := strings.Cut(warning, ", ")
	if _, repeated := j.warned.LoadOrStore(subject, true); !repeated {
		j.Warn(warning)
	}
}

func (j *job) warnUnlessPinned(draft atom.ID) {
	if j.LockFile == "" {
		j.warnOnce(fmt.Sprintf("%s: no source gave this draft, so it is the copy in %s, which may be out of date",
			draft, j.storage.sharedRoot))
	}
}

// closeCache stores what has arrived, keeps to max_size, and calls off the downloads that nobody needs any more.
func closeCache(c *cache.Cache) {
	ctx, cancel := context.WithTimeout(context.Background(), settleTimeout)
	c.Upkeep.TrimIfGrown(ctx)
	cancel()
	c.Close(ctx)
}
