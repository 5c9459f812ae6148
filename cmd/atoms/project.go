package main

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/job"
	"github.com/atomcache/atomcache/internal/project"
	"github.com/atomcache/atomcache/internal/text/printable"
)

func (a *app) projectCommands() []*cobra.Command {
	commands := []*cobra.Command{a.addCommand(), a.removeCommand(), a.updateCommand(), a.checkCommand(), a.vendorCommand()}
	for _, cmd := range commands {
		cmd.Flags().String("lock", "", "use the lock file `FILE` (default the nearest "+project.FileName+")")
	}
	return commands
}

func (a *app) addCommand() *cobra.Command {
	var noRefs bool
	cmd := &cobra.Command{
		Use:               "add ID|CATALOG[/CLASS]...",
		Short:             "Pin atoms, and all that they refer to, in the project's lock file",
		Example:           "  atoms add brand-atoms/brand/stripe@1",
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: a.completePublished,
		RunE: func(cmd *cobra.Command, args []string) error {
			file, err := a.openProject(cmd, args, func(path string) (*project.File, error) { return project.Read(path, true) })
			if err != nil {
				return err
			}
			return a.editProject(cmd.Context(), file.Path, func(c *project.Command) ops.Report {
				report := c.Add(cmd.Context(), file, args, !noRefs)
				a.suggest(cmd.Context(), args, report.Errors, true)
				return report
			})
		},
	}
	cmd.Flags().BoolVar(&noRefs, "no-refs", false, "leave out the atoms that they refer to")
	return cmd
}

func (a *app) removeCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "remove ID|SLUG...",
		Short:             "Drop pins, and those that only they needed",
		Example:           "  atoms remove brand-atoms/brand/stripe",
		ValidArgsFunction: completePinned,
		Args:              cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			file, err := a.openProject(cmd, args, readExisting)
			if err == nil {
				a.finishEdit(file.Path, project.Remove(file, args))
			}
			return err
		},
	}
}

func (a *app) updateCommand() *cobra.Command {
	var options project.UpdateOptions
	cmd := &cobra.Command{
		Use:               "update [ID|SLUG...]",
		Short:             "Move pins to the newest content within what was asked for",
		Example:           "  atoms update --dry-run --diff\n  atoms update brand-atoms/font/inter",
		ValidArgsFunction: completePinned,
		RunE: func(cmd *cobra.Command, args []string) error {
			file, err := a.openProject(cmd, args, project.ReadMerged)
			if err != nil {
				return err
			}
			return a.editProject(cmd.Context(), file.Path, func(c *project.Command) ops.Report { return c.Update(cmd.Context(), file, args, options) })
		},
	}
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "show the changes, but leave the lock file as it is")
	cmd.Flags().BoolVar(&options.Diff, "diff", false, "show what changed in each atom's text files")
	return cmd
}

type checkOutput struct {
	output
	Findings []project.Finding `json:"findings"`
}

func (a *app) checkCommand() *cobra.Command {
	var strict bool
	cmd := &cobra.Command{
		Use:     "check [LOCK...]",
		Short:   "Tell which pins are changed, outdated, retired or incomplete; for CI",
		Example: "  atoms check\n  atoms check --strict */atoms.lock",
		RunE: func(cmd *cobra.Command, paths []string) error {
			if len(paths) == 0 || cmd.Flags().Changed("lock") {
				path, err := lockPath(cmd)
				if err != nil {
					return err
				}
				paths = append(paths, path)
			}
			var files []*project.File
			for _, path := range paths {
				file, err := readExisting(path)
				if err != nil {
					return err
				}
				files = append(files, file)
			}
			a.lockFiles = paths
			var out checkOutput
			if err := a.withProject(cmd.Context(), func(c *project.Command) { out.Findings, out.Report = c.Check(cmd.Context(), files, strict) }); err != nil {
				return err
			}
			a.print(&out, func() { a.showFindings(out, len(files) > 1) })
			return nil
		},
	}
	cmd.Flags().BoolVar(&strict, "strict", false, "also fail for a pin that is changed, deprecated or has a newer version")
	return cmd
}

func (a *app) showFindings(out checkOutput, withFile bool) {
	t := table{{"LOCK FILE", "ID", "STATUS", "DETAIL"}}
	for _, finding := range out.Findings {
		t.row(finding.Lock, finding.ID, string(finding.Status), finding.Detail)
	}
	for i := 0; i < len(t) && !withFile; i++ {
		t[i] = t[i][1:]
	}
	if len(out.Findings) > 0 {
		a.printTable(t)
	} else if len(out.Errors) == 0 {
		a.say("every pin is up to date")
	}
}

func (a *app) vendorCommand() *cobra.Command {
	var check bool
	cmd := &cobra.Command{
		Use:     "vendor [--check] DIR",
		Short:   "Write the pinned atoms to a folder, as plain files",
		Example: "  atoms vendor third_party/atoms\n  atoms vendor --check third_party/atoms",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			file, err := a.openProject(cmd, nil, readExisting)
			switch dir := args[0]; {
			case err != nil:
				return err
			case dir == "":
				return atom.Errorf(atom.Usage, "the folder's name is empty")
			case check:
				a.lockFiles = nil // No source is needed.
				a.finishEdit(dir, project.CheckVendor(file.Pins, dir))
				return nil
			default:
				return a.editProject(cmd.Context(), dir, func(c *project.Command) ops.Report { return c.Vendor(cmd.Context(), file.Pins, dir) })
			}
		},
	}
	cmd.Flags().BoolVar(&check, "check", false, "change nothing, and fail if the folder differs; needs no network or cache")
	return cmd
}

func readExisting(path string) (*project.File, error) { return project.Read(path, false) }

// lockPath returns the file that the flag --lock names, or else the project's.
func lockPath(cmd *cobra.Command) (string, error) {
	if path, _ := cmd.Flags().GetString("lock"); path != "" {
		return path, nil
	} else if cmd.Flags().Changed("lock") {
		return "", atom.Errorf(atom.Usage, "--lock needs the name of a lock file")
	}
	path, found := project.Find()
	if !found && cmd.Name() != "add" {
		return "", atom.Errorf(atom.Config, "there is no %s in this folder or above it; make one with `atoms add`", path)
	}
	return path, nil
}

// openProject also turns those of names that are paths into the cache into IDs.
func (a *app) openProject(cmd *cobra.Command, names []string, read func(string) (*project.File, error)) (*project.File, error) {
	for i, name := range names {
		if resolved, err := a.resolveName(name, ops.Lock); err == nil {
			names[i] = resolved
		}
	}
	path, err := lockPath(cmd)
	if err != nil {
		return nil, err
	}
	a.lockFiles = []string{path}
	return read(path)
}

func (a *app) withProject(ctx context.Context, use func(*project.Command)) error {
	if err := job.CheckMountLeasesPins(ctx, a.settings.Root); err != nil {
		return err
	}
	return a.withCache(ctx, func(c *cache.Cache) {
		bar := a.newProgressBar(ops.Fetch)
		defer bar.clear()
		use(project.New(c, project.NewPinner(a.settings, a.offline), bar.update))
	})
}

func (a *app) editProject(ctx context.Context, path string, edit func(*project.Command) ops.Report) error {
	var report ops.Report
	err := a.withProject(ctx, func(c *project.Command) { report = edit(c) })
	if err == nil {
		a.finishEdit(path, report)
	}
	return err
}

func (a *app) finishEdit(path string, report ops.Report) {
	a.finish(report, func(report ops.Report) {
		var t table
		for _, change := range report.Changes {
			if _, from, moved := strings.Cut(change.From, "@"); moved {
				change.ID += " (from " + from + ")"
			}
			if t.row(change.Change, change.ID); len(change.Files) > 0 {
				t[len(t)-1] = append(t[len(t)-1], strings.Join(change.Files, ", "))
			}
		}
		if a.printTable(t); len(report.Changes)+len(report.Errors)+len(report.Warnings) == 0 {
			a.say(path + " is up to date")
		}
		for _, change := range report.Changes {
			a.write(showDiff(change.Diff, isTerminal(os.Stdout) && os.Getenv("NO_COLOR") == ""))
		}
	})
}

// showDiff escapes every control character but tabs.
func showDiff(diff string, colour bool) (shown []byte) {
	for line := range strings.Lines(diff) {
		parts := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		for i, part := range parts {
			parts[i] = printable.Text(part)
		}
		text := strings.Join(parts, "\t")
		if code := map[byte]string{'-': "31", '+': "32", '@': "36"}[line[0]]; colour && code != "" {
			text = "\x1b[" + code + "m" + text + "\x1b[m"
		}
		shown = append(shown, text+"\n"...)
	}
	return shown
}

// adviseSources follows a failure under lock files whose catalogs the config may lack.
func (a *app) adviseSources() {
	for _, path := range a.lockFiles {
		if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() { // A pipe cannot be read twice.
			continue
		}
		pins, _ := ops.ReadPins(path)
		if lines := project.MissingSources(pins.Lock(), a.settings); len(lines) > 0 {
			fmt.Fprintf(os.Stderr, "atoms: %s notes sources that the config lacks. If you trust them, add this to it:\n\n%s\n",
				printable.Text(path), strings.Join(lines, "\n"))
		}
	}
}
