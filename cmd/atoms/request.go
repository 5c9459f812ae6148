package main

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/job"
	"github.com/atomcache/atomcache/internal/mount"
	"github.com/atomcache/atomcache/internal/source/reference"
)

func (a *app) loadConfig(cmd *cobra.Command, _ []string) (err error) {
	if cmd.Flags().Changed("cache-dir") && a.flags.CacheDir == "" {
		return atom.Errorf(atom.Usage, "--cache-dir is empty; name a folder, or leave the flag out")
	}
	a.settings, err = config.Load(a.flags)
	if !cmd.Flags().Changed("json") {
		a.json = a.settings.JSON
	}
	a.warn(a.settings.Warnings)
	return err
}

// loadOutputFormat is for commands that need nothing else from the config, and work with a broken one.
func (a *app) loadOutputFormat(cmd *cobra.Command) {
	if !cmd.Flags().Changed("json") {
		settings, _ := config.Load(a.flags)
		a.json = settings.JSON
	}
}

// send carries out a request for the atoms that args name, and prints its report with show.
func (a *app) send(ctx context.Context, args []string, req ops.Request, show func(ops.Report)) error {
	report, err := a.carryOut(ctx, args, req)
	if err == nil {
		a.finish(report, show)
	}
	return err
}

// carryOut returns an error only for a mistake in args. All else is in the report.
// It works on the configured root, unless req names another.
func (a *app) carryOut(ctx context.Context, args []string, req ops.Request) (ops.Report, error) {
	for _, arg := range args {
		name, err := a.resolveName(a.fromURI(ctx, arg, req.Op), req.Op)
		if err != nil {
			if meant := a.meant(ctx, name, false); meant != "" {
				err = atom.Errorf(atom.Usage, "%w; did you mean %s?", err, meant)
			}
			return ops.Report{}, err
		}
		req.Names = append(req.Names, name)
	}
	req.Offline = a.offline
	bar := a.newProgressBar(req.Op)
	defer bar.clear()
	settings := a.settings
	settings.Root = cmp.Or(req.Root, settings.Root)
	report := control.Run(ctx, settings, req, a.logger(), bar.update)
	a.suggest(ctx, req.Names, report.Errors, req.Op == ops.Fetch || req.Op == ops.Lock)
	return report, nil
}

// withCache works in this process and under this config, whether the root is mounted or not.
func (a *app) withCache(ctx context.Context, use func(*cache.Cache)) error {
	return job.WithCache(ctx, a.settings.Root, cache.Options{Settings: a.settings.Settings, Offline: a.offline, Logger: a.logger()}, use)
}

// fromURI asks the catalog, or for a command that needs no network the cache, whether a URI's class is in the plural.
func (a *app) fromURI(ctx context.Context, arg string, op ops.Op) string {
	spellings := reference.FromURI(arg)
	if len(spellings) == 1 {
		return spellings[0]
	}
	list := ops.Request{Op: ops.ListIDs}
	if catalog, _, _ := strings.Cut(spellings[0], "/"); op == ops.Fetch || op == ops.Lock {
		list = ops.Request{Op: ops.ListRemote, Names: []string{catalog}, Offline: a.offline}
	}
	known := control.Run(ctx, a.settings, list, nil, nil).Atoms
	for _, spelling := range spellings {
		if slices.ContainsFunc(known, func(info cache.Info) bool { return path.Dir(info.ID) == path.Dir(spelling) }) {
			return spelling
		}
	}
	return spellings[0]
}

// resolveName accepts an ID or an alias, or for some commands a catalog or class, also as a path into the cache.
func (a *app) resolveName(arg string, op ops.Op) (string, error) {
	check := func(name string) error {
		if (op == ops.Fetch || op == ops.Lock || op == ops.ListRemote) && ops.IsGroup(name) {
			return nil
		}
		if _, isAlias := ops.AliasOf(name); isAlias {
			return nil
		}
		_, err := atom.ParseID(name)
		return err
	}
	name := strings.TrimRight(strings.TrimSpace(arg), "/")
	err := check(name)
	if err != nil && arg != "" {
		below, ok := a.settings.BelowRoot(arg)
		if parts := strings.Split(below, "/"); op == ops.Inspect && len(parts) > 3 { // the file that could not be read
			below = strings.Join(parts[:3], "/")
		}
		if ok && check(below) == nil {
			return below, nil
		}
	}
	return name, err
}

// readPins returns nil if the flag --lock was not given.
func (a *app) readPins(cmd *cobra.Command, file string) (ops.Pins, error) {
	if !cmd.Flags().Changed("lock") {
		return nil, nil
	}
	a.lockFiles = []string{file}
	return ops.ReadPins(file)
}

// logger is nil without --verbose.
func (a *app) logger() *slog.Logger {
	if !a.verbose {
		return nil
	}
	return a.logOptions().Logger(os.Stderr)
}

func (a *app) logOptions() mount.LogOptions {
	options := mount.LogOptions{JSON: a.json}
	if a.verbose {
		options.Level = slog.LevelDebug
	} else if a.quiet {
		options.Level = slog.LevelWarn
	}
	return options
}
