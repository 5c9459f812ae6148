package main

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/example"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/mount"
)

// mountCommands are those that start, change or end a mount.
func (a *app) mountCommands() []*cobra.Command {
	return append(a.childCommands(), a.mountCommand(), a.reloadCommand(), a.unmountCommand())
}

func (a *app) mountCommand() *cobra.Command {
	var spec mount.Spec
	var foreground bool
	cmd := &cobra.Command{
		Use:   "mount [DIR]",
		Short: "Mount the cache, so that atoms are fetched when they are first read",
		Long: "Mount the cache over its root, DIR, and return once the mount answers.\n" +
			"Mounting a root that is mounted does nothing.",
		Example: "  atoms mount\n" +
			"  atoms mount --lock atoms.lock\n" +
			"  sudo atoms mount /var/cache/atoms/cache --allow-other --metrics 127.0.0.1:9464",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeFolder,
		PreRunE:           a.takeRoot,
		RunE:              func(cmd *cobra.Command, _ []string) error { return a.mount(cmd, spec, foreground) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&foreground, "foreground", false, "stay in the foreground, and log to standard error")
	flags.BoolVar(&spec.AllowOther, "allow-other", false, "let every user read and fetch atoms")
	flags.BoolVar(&spec.NoExec, "noexec", false, "let no file in the mount be run as a program")
	flags.BoolVar(&spec.Browse, "browse", false, "also list what catalogs publish, and not only what is cached")
	flags.StringVar(&spec.LockFile, "lock", "", "serve exactly the atoms pinned in `FILE`")
	flags.StringVar(&spec.Metrics, "metrics", "", "serve /metrics and /healthz at `ADDR`")
	return cmd
}

// takeRoot is loadConfig for a command whose argument, if it has one, is the root.
func (a *app) takeRoot(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		if args[0] == "" || (a.flags.CacheDir != "" && filepath.Clean(a.flags.CacheDir) != filepath.Clean(args[0])) {
			return atom.Errorf(atom.Usage, "name one cache root, as DIR or with --cache-dir")
		}
		a.flags.CacheDir = args[0]
	}
	return a.loadConfig(cmd, args)
}

func (a *app) mount(cmd *cobra.Command, spec mount.Spec, foreground bool) (err error) {
	if !a.offline {
		if err := a.settings.CheckCredentials(); err != nil {
			return err
		}
	}
	if spec.Pins, err = a.readPins(cmd, spec.LockFile); err != nil {
		return atom.AsError(err)
	} else if spec.LockFile != "" {
		spec.LockFile, _ = filepath.Abs(spec.LockFile) // This fails only without a working directory, and so would reading it.
	}
	spec.Root, spec.ConfigFile, spec.ConfigDigest = a.settings.Root, a.settings.File, a.settings.Digest
	spec.Offline, spec.Log = a.offline, a.logOptions()
	_, standingInRoot := a.settings.BelowRoot(".")
	announced := false
	ready := func(started mount.Started) {
		announced = true
		if standingInRoot && !started.Already {
			started.Warnings = append(started.Warnings, `your working directory is now beneath the mount; run: cd "$PWD"`)
		}
		a.announce(spec, started)
	}
	err = mount.Mount(cmd.Context(), mount.Request{Spec: spec, Foreground: foreground, Ready: ready})
	if err != nil && announced {
		a.json = false // the one object has been printed
		a.finish(ops.Failure(err), nil)
	} else if err != nil {
		return atom.AsError(err)
	}
	return nil
}

func (a *app) announce(spec mount.Spec, started mount.Started) {
	mount := started.Mount
	report := ops.Report{Mount: &mount, Warnings: started.Warnings}
	if lacksAFlag(mount, spec) {
		report.Warnings = append(report.Warnings,
			"the mount keeps the flags that it was started with; to change them, run `atoms unmount` first")
	}
	a.finish(report, func(ops.Report) {
		if started.Already {
			a.say("already mounted at " + mount.Path)
		} else {
			a.say("mounted at " + mount.Path)
		}
		if isTerminal(os.Stdout) && mount.LockFile == "" {
			a.say("try: cat " + shellWord(filepath.Join(mount.Path, example.FirstFile)))
		}
	})
}

func lacksAFlag(mount ops.Mount, wanted mount.Spec) bool {
	return (wanted.AllowOther && !mount.AllowOther) ||
		(wanted.NoExec && !mount.NoExec) ||
		(wanted.Browse && !mount.Browse) ||
		(wanted.Offline && !mount.Offline) ||
		(wanted.Metrics != "" && mount.Metrics == "")
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// childCommands are the roles in which a mount starts the program. Their argument is there for ps.
func (a *app) childCommands() []*cobra.Command {
	role := func(name string, main func(context.Context) error) *cobra.Command {
		return &cobra.Command{Use: name, Hidden: true, Run: func(cmd *cobra.Command, _ []string) {
			if err := main(cmd.Context()); err != nil {
				a.finish(ops.Failure(err), nil)
			}
		}}
	}
	return []*cobra.Command{role(mount.SuperviseCommand, mount.Supervise), role(mount.ServerCommand, mount.Serve)}
}

func (a *app) unmountCommand() *cobra.Command {
	var ifDead bool
	cmd := &cobra.Command{
		Use:               "unmount [DIR]",
		Aliases:           []string{"umount"},
		Short:             "Unmount the cache; cached atoms stay readable as plain files",
		Example:           "  atoms unmount",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeFolder,
		PreRunE:           a.findRoot,
		Run: func(cmd *cobra.Command, _ []string) {
			unmount, nothingToDo := mount.Unmount, " is not mounted"
			if ifDead {
				unmount, nothingToDo = mount.ClearDead, " has no dead mount"
			}
			report, unmounted := unmount(cmd.Context(), a.settings.Root)
			a.finish(report, func(report ops.Report) {
				if len(report.Errors) == 0 && unmounted {
					a.say("unmounted " + a.settings.Root)
				} else if len(report.Errors) == 0 {
					a.say(a.settings.Root + nothingToDo)
				}
			})
		},
	}
	cmd.Flags().BoolVar(&ifDead, "if-dead", false, "unmount only if the mount's processes have all been killed")
	return cmd
}

// findRoot is for commands that need no more of the config than the root, and so only warn of another mistake in it.
func (a *app) findRoot(cmd *cobra.Command, args []string) error {
	err := a.takeRoot(cmd, args)
	if err != nil && a.settings.Root != "" {
		a.warn([]string{err.Error()})
		return nil
	}
	return err
}

func (a *app) reloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reload [DIR]",
		Short: "Have the mount take up a new config or binary, without disturbing its readers",
		Long: "Start a new server for the mount, from the binary that is now at its path, with the config, tokens, keys\n" +
			"and lock file as they now are. It returns when the new rules are in force. A mistake changes nothing.",
		Example:           "  atoms reload\n  sudo atoms reload /var/cache/atoms/cache",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeFolder,
		PreRunE:           a.findRoot,
		Run: func(cmd *cobra.Command, _ []string) {
			report := mount.Reload(cmd.Context(), a.settings.Root)
			if report.Mount != nil && cmd.Flags().Changed("config") && report.Config != a.settings.File {
				report.Warnings = append(report.Warnings, "the mount has read its own config again ("+cmp.Or(report.Config, "none")+
					"); to give it another file, unmount and mount again")
			}
			a.finish(report, func(report ops.Report) {
				if len(report.Errors) == 0 {
					a.say("reloaded " + a.settings.Root)
				}
			})
		},
	}
}
