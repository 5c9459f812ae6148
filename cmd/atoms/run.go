package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/job"
	"github.com/atomcache/atomcache/internal/job/launcher"
	"github.com/atomcache/atomcache/internal/project"
	"github.com/atomcache/atomcache/verify"
)

const (
	runCommandName = "run"
	// exitRunFailed is for every failure of `run` itself, since the other codes are its command's.
	exitRunFailed = 125
	// maxRefusalsShown keeps the command's own error on the screen.
	maxRefusalsShown = 20
)

func (a *app) runCommands() []*cobra.Command {
	var lockFile, writeLock string
	var locked bool
	run := &cobra.Command{
		Use:   runCommandName + " [--locked | --lock FILE] [--write-lock FILE] -- COMMAND...",
		Short: "Run a command with a mount of its own; needs no root and no set-up",
		Long: "Run a command that sees the cache at its usual path, which $ATOMS_ROOT names, in a mount namespace of its own.\n" +
			"The exit code is the command's, or 125 if run itself fails.",
		Example: "  atoms run --locked -- make\n" +
			"  atoms run --write-lock atoms.lock -- make",
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if locked {
				if lockFile, err = lockPath(cmd); err != nil {
					return err
				}
			}
			return a.runJob(cmd, args, lockFile, writeLock)
		},
	}
	run.Flags().SetInterspersed(false) // What follows the command's name is the command's.
	run.Flags().BoolVar(&locked, "locked", false, "serve exactly the atoms pinned in the nearest "+project.FileName)
	run.Flags().StringVar(&lockFile, "lock", "", "serve exactly the atoms pinned in `FILE`")
	run.Flags().StringVar(&writeLock, "write-lock", "", "if the command succeeds, pin the atoms that it used in `FILE`")

	launch := &cobra.Command{
		Use: launcher.Command, Hidden: true, DisableFlagParsing: true,
		RunE: func(_ *cobra.Command, args []string) error { return launcher.Main(args) },
	}
	return []*cobra.Command{run, launch}
}

func (a *app) runJob(cmd *cobra.Command, args []string, lockFile, writeLock string) (err error) {
	if len(args) == 0 {
		return atom.Errorf(atom.Usage, "name a command, as in `atoms run -- make`")
	}
	// Checking the config can mean a look into the root, whose server may be stopped.
	if err := job.UnlessStuck(cmd.Context(), func() error { return a.loadConfig(cmd, args) }); err != nil {
		return err
	}
	options := job.Options{
		Config: a.settings, Args: args, Umask: a.umask, Offline: a.offline, LockFile: lockFile, PinUsed: cmd.Flags().Changed("write-lock"),
		Warn: func(warning string) { a.warn([]string{warning}) }, Logger: a.logger(),
	}
	if cmd.Flags().Changed("lock") && lockFile == "" {
		return atom.Errorf(atom.Usage, "--lock needs the name of a lock file; write one with --write-lock")
	}
	if options.PinUsed {
		if err := checkWritable(writeLock); err != nil {
			return err
		}
	}

	result, err := job.Run(cmd.Context(), options)
	if a.exitCode = result.Exit.Code; err != nil || a.exitCode != 0 {
		if len(result.Refused) > 0 {
			a.lockFiles = []string{lockFile}
		}
		printRefusals(result.Refused)
		result.Exit.ShareInterrupt()
	} else if options.PinUsed {
		err = a.writeLock(cmd.Context(), writeLock, result.Used)
	}
	if err != nil {
		return atom.AsError(err)
	}
	return nil
}

func (a *app) writeLock(ctx context.Context, path string, used verify.LockFile) error {
	file, warnings := project.ReadToOverwrite(path)
	a.warn(warnings)
	if err := file.Save(project.NewPinner(a.settings, a.offline).Merge(ctx, file.Pins, used, false)); err != nil {
		return err
	}
	for _, id := range file.Pins.IDs() {
		if used[id] == nil {
			a.warn([]string{id.String() + ": the command did not use it, so its pin is dropped"})
		}
	}
	return nil
}

// checkWritable spares the user a long build whose lock file could not be saved.
func checkWritable(lockFile string) error {
	if info, err := os.Stat(lockFile); lockFile == "" || lockFile == "-" || (err == nil && !info.Mode().IsRegular()) {
		return atom.Errorf(atom.Usage, "--write-lock needs the name of a regular file, and %q is none", lockFile)
	}
	if err := unix.Access(filepath.Dir(lockFile), unix.W_OK); err != nil {
		return atom.Errorf(atom.Usage, "the lock file %q cannot be written: %w; choose another folder", lockFile, err)
	}
	return nil
}

func printRefusals(refused []ops.Problem) {
	if len(refused) == 0 {
		return
	}
	fmt.Fprintln(os.Stderr, "atoms: the job was refused these atoms:")
	if earlier := len(refused) - maxRefusalsShown; earlier > 0 {
		fmt.Fprintf(os.Stderr, "atoms: (%d earlier ones are left out; --verbose logs them all)\n", earlier)
		refused = refused[earlier:]
	}
	for _, problem := range refused {
		printProblem(problem)
	}
}

// failRun is finish for `run`, whose standard output is its command's alone.
func (a *app) failRun(err error) {
	printProblem(ops.Failure(err).Errors[0])
	if atom.KindOf(err) == atom.Interrupted {
		a.exitCode = exitInterrupted
	} else if a.exitCode == 0 { // It is 126 or 127 for a command that could not be started.
		a.exitCode = exitRunFailed
	}
}
