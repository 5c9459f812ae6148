// Command atoms mounts and manages a cache of atoms.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
)

func main() {
	umask := syscall.Umask(0o022) // a root must be readable by all, whoever fills it
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		ctx, stop = signal.NotifyContext(ctx, syscall.SIGHUP)
	}
	code := run(ctx, os.Args, umask)
	stop()
	os.Exit(code)
}

// app is one run of the program.
type app struct {
	flags                         config.Flags
	offline, json, quiet, verbose bool

	settings config.Config // of a command that has had loadConfig run

	umask     int    // the one that the program was started with
	command   string // such as "cache list"
	exitCode  int
	lockFiles []string // those that the command reads atoms under
}

func run(ctx context.Context, args []string, umask int) int {
	a := &app{umask: umask}
	ctx = control.WithWarnings(ctx, func(warning string) { a.warn([]string{warning}) })
	root := a.rootCommand()
	var err error
	if filepath.Base(args[0]) == mountHelperName {
		args, err = translateMountHelper(args[1:])
	} else {
		args = args[1:]
	}
	if err == nil {
		root.SetArgs(args)
		var cmd *cobra.Command
		if cmd, err = root.ExecuteContextC(ctx); err != nil {
			a.command = commandName(cmd)
			err = asUsageError(err, cmd)
		}
	}
	if err != nil && a.command == runCommandName {
		a.failRun(err)
	} else if err != nil {
		if !root.PersistentFlags().Changed("json") && !a.json { // parsing may have stopped short of it
			settings, _ := config.Load(a.flags)
			a.json = settings.JSON || slices.Contains(args, "--json") || slices.Contains(args, "--json=true")
		}
		a.finish(ops.Failure(err), nil)
	}
	if a.exitCode != 0 {
		a.adviseSources()
	}
	return a.exitCode
}

func (a *app) rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false // The help lists commands in the order of their use.
	root := &cobra.Command{
		Use:   "atoms",
		Short: "Read versioned atoms by path: fetched on first use, verified, and cached",
		Example: "  atoms mount --browse\n" +
			"  cat ~/.atoms/cache/example-atoms/guide/hello@1.0.0/hello.md",
		Version:       programVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRun: func(cmd *cobra.Command, _ []string) {
			a.command = commandName(cmd)
			tuneRuntime(a.command)
		},
	}
	flags := root.PersistentFlags()
	flags.StringVar(&a.flags.File, "config", "",
		"read the config from `FILE` (default $ATOMS_CONFIG, ~/.atoms/config.toml or /etc/atoms/config.toml)")
	flags.StringVar(&a.flags.CacheDir, "cache-dir", "", "use `DIR` as the cache root (default $ATOMS_ROOT or ~/.atoms/cache)")
	flags.BoolVar(&a.offline, "offline", false, "use no network")
	flags.BoolVar(&a.json, "json", false, "print one JSON object; a mount also logs in JSON")
	flags.BoolVarP(&a.quiet, "quiet", "q", false, "print results and errors only")
	flags.BoolVarP(&a.verbose, "verbose", "v", false, "log each fetch and each source's failure")

	cache := &cobra.Command{
		Use: "cache", Short: "See, fill and clean the cache, mounted or not", Example: "  atoms cache list",
		Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cache.AddCommand(a.listCommand(), a.inspectCommand(), a.fetchCommand(), a.purgeCommand(),
		a.verifyCommand(), a.pruneCommand(), a.lockCommand())
	daily := append([]*cobra.Command{a.searchCommand()}, a.projectCommands()...)
	for _, cmd := range slices.Concat(daily, cache.Commands()) {
		cmd.PreRunE = a.loadConfig
	}
	addGroup(root, "Finding and using atoms:", append(daily, a.runCommands()...))
	addGroup(root, "The mount and the cache:", append(a.mountCommands(), a.statusCommand(), cache))
	addGroup(root, "Publishing:", a.publishCommands())
	root.AddCommand(a.versionCommand())
	root.AddCommand(signposts(cache)...)
	root.AddCommand(buildCommands...)
	addCompletionCommand(root)
	return root
}

func addGroup(root *cobra.Command, title string, commands []*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// signposts answer `atoms fetch` and its like with the command that was meant.
func signposts(group *cobra.Command) (commands []*cobra.Command) {
	for _, meant := range group.Commands() {
		if meant.Name() == "verify" { // `atoms verify` checks a folder, and points to `cache verify` itself.
			continue
		}
		commands = append(commands, &cobra.Command{
			Use: meant.Name(), Hidden: true, DisableFlagParsing: true,
			RunE: func(_ *cobra.Command, args []string) error {
				line := append([]string{"atoms", group.Name(), meant.Name()}, args...)
				for i, word := range line {
					line[i] = shellWord(word)
				}
				return atom.Errorf(atom.Usage, "unknown command %q; did you mean `%s`?", meant.Name(), strings.Join(line, " "))
			},
		})
	}
	return commands
}

// buildCommands are added by files with build tags.
var buildCommands []*cobra.Command

func commandName(cmd *cobra.Command) string {
	return strings.TrimPrefix(strings.TrimPrefix(cmd.CommandPath(), "atoms"), " ")
}

// Our own errors have a kind. Any other is cobra's, about the command line.
func asUsageError(err error, cmd *cobra.Command) error {
	if _, ours := errors.AsType[*atom.Error](err); ours {
		return err
	}
	message, meant, _ := strings.Cut(err.Error(), "Did you mean this?") // Cobra lists the commands on lines of their own.
	if message = strings.Join(strings.Fields(message), " "); meant != "" {
		return atom.Errorf(atom.Usage, "%s; did you mean %s?", message, strings.Join(strings.Fields(meant), " or "))
	}
	return atom.Errorf(atom.Usage, "%s; see `%s --help`", message, cmd.CommandPath())
}

// version is set by the release build.
var version string

func programVersion() string {
	if version != "" {
		return version
	}
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" && build.Main.Version != "(devel)" {
		return build.Main.Version
	}
	return "devel"
}

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  atoms version",
		Args:    cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			a.loadOutputFormat(cmd)
			out := struct {
				output
				Version string `json:"version"`
			}{Version: programVersion()}
			a.print(&out, func() {
				a.write(fmt.Appendf(nil, "atoms %s (%s, %s/%s)\n", out.Version, runtime.Version(), runtime.GOOS, runtime.GOARCH))
			})
		},
	}
}
