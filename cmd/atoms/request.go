package main

import (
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
	"github.com/atomcache/atomcache/internal/mount"
	"github.com/atomcache/atomcache/internal/source/reference"
)

func (a *app) loadConfig(cmd *cobra.Command) (config.Config, error) {
	if cmd.Flags().Changed("cache-dir") && a.flags.CacheDir == "" {
		return config.Config{}, atom.Errorf(atom.Usage, "--cache-dir is empty; name a folder, or leave the flag out")
	}
	settings, err := config.Load(a.flags)
	if !cmd.Flags().Changed("json") {
		a.json = settings.JSON
	}
	a.warn(settings.Warnings)
	return settings, err
}

// loadOutputFormat is for commands that need nothing else from the config, and work with a broken one.
func (a *app) loadOutputFormat(cmd *cobra.Command) {
	if !cmd.Flags().Changed("json") {
		settings, _ := config.Load(a.flags)
		a.json = settings.JSON
	}
}

// send carries out a request for the atoms that args name, and prints its report with show.
func (a *app) send(cmd *cobra.Command, args []string, req ops.Request, show func(ops.Report)) error {
	settings, err := a.loadConfig(cmd)
	if err != nil {
		return err
	}
	return a.sendWith(cmd, settings, args, req, show)
}

func (a *app) sendWith(cmd *cobra.Command, settings config.Config, args []string, req ops.Request, show func(ops.Report)) error {
	report, err := a.carryOut(cmd, settings, args, req)
	if err == nil {
		a.finish(report, show)
	}
	return err
}

// carryOut returns an error only for a mistake in args. All else is in the report.
func (a *app) carryOut(cmd *cobra.Command, settings config.Config, args []string, req ops.Request) (ops.Report, error) {
	for _, arg := range args {
		name, err := resolveName(settings, a.fromURI(cmd, settings, arg, req.Op), req.Op)
		if err != nil {
			if meant := a.meant(cmd.Context(), settings, name, false); meant != "" {
				err = atom.Errorf(atom.Usage, "%w; did you mean %s?", err, meant)
			}
			return ops.Report{}, err
		}
		req.Names = append(req.Names, name)
	}
	req.Offline = a.offline
	var logger *slog.Logger
	if a.verbose {
		logger = a.logOptions().Logger(os.Stderr)
	}
	bar := a.newProgressBar(req.Op)
	defer bar.clear()
	report := control.Run(cmd.Context(), settings, req, logger, bar.update)
	a.suggest(cmd.Context(), settings, req.Names, report.Errors, req.Op == ops.Fetch || req.Op == ops.Lock)
	return report, nil
}

// fromURI asks the catalog, or for a command that needs no network the cache, whether a URI's class is in the plural.
func (a *app) fromURI(cmd *cobra.Command, settings config.Config, arg string, op ops.Op) string {
	spellings := reference.FromURI(arg)
	if len(spellings) == 1 {
		return spellings[0]
	}
	list := ops.Request{Op: ops.ListIDs}
	if catalog, _, _ := strings.Cut(spellings[0], "/"); op == ops.Fetch || op == ops.Lock {
		list = ops.Request{Op: ops.ListRemote, Names: []string{catalog}, Offline: a.offline}
	}
	known := control.Run(cmd.Context(), settings, list, nil, nil).Atoms
	for _, spelling := range spellings {
		if slices.ContainsFunc(known, func(info cache.Info) bool { return path.Dir(info.ID) == path.Dir(spelling) }) {
			return spelling
		}
	}
	return spellings[0]
}

// resolveName accepts an ID or an alias, or for some commands a catalog or class, also as a path into the cache.
func resolveName(settings config.Config, arg string, op ops.Op) (string, error) {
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
		below, ok := settings.BelowRoot(arg)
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

func (a *app) logOptions() mount.LogOptions {
	options := mount.LogOptions{JSON: a.json}
	if a.verbose {
		options.Level = slog.LevelDebug
	} else if a.quiet {
		options.Level = slog.LevelWarn
	}
	return options
}
