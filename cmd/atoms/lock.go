package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/project"
	"github.com/atomcache/atomcache/verify"
)

func (a *app) lockCommand() *cobra.Command {
	var output, update string
	cmd := &cobra.Command{
		Use:   "lock [ID|CATALOG[/CLASS]...]",
		Short: "Write a lock file that pins atoms to their exact bytes; by default, all that are cached",
		Example: "  atoms cache lock -o atoms.lock example-atoms/guide/hello@2.0.0-draft\n" +
			"  atoms cache lock example-atoms/json-schema\n" +
			"  atoms cache lock --update atoms.lock",
		ValidArgsFunction: a.completePublished,
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("update") && cmd.Flags().Changed("output") {
				return atom.Errorf(atom.Usage, "--update writes to the file that it reads; leave out --output")
			} else if cmd.Flags().Changed("update") {
				return a.updateLockFile(cmd.Context(), update, args)
			}
			return a.writeLockFile(cmd.Context(), args, output, cmd.Flags().Changed("output") && output != "-")
		},
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "write to `FILE`, whole or not at all, and not to standard output")
	cmd.Flags().StringVar(&update, "update", "", "move the pins in `FILE`, or those named, to what their sources have now")
	return cmd
}

func (a *app) writeLockFile(ctx context.Context, names []string, path string, toFile bool) error {
	report, err := a.carryOut(ctx, names, ops.Request{Op: ops.Lock})
	if err != nil {
		return err
	}
	if len(report.Errors) == 0 {
		file := &project.File{}
		if toFile {
			var warnings []string
			file, warnings = project.ReadToOverwrite(path)
			report.Warnings = append(report.Warnings, warnings...)
		}
		pins, err := a.mergePins(ctx, file.Pins, &report, false)
		if err == nil && toFile {
			err = file.Save(pins)
		}
		if err != nil {
			return err
		}
	}
	a.finish(report, func(report ops.Report) {
		if !toFile {
			a.write([]byte(report.Lock))
		}
	})
	return nil
}

// mergePins takes the pins of a report into the old ones, and puts the result in the report.
func (a *app) mergePins(ctx context.Context, old verify.LockFile, report *ops.Report, keepOthers bool) (verify.LockFile, error) {
	current, err := verify.ParseLockFile("the new pins", []byte(report.Lock))
	if err != nil {
		return nil, err
	}
	pins := project.NewPinner(a.settings, a.offline).Merge(ctx, old, current, keepOthers)
	report.Lock = string(pins.Encode())
	return pins, nil
}

// updateLockFile changes the file only if every atom could be had from a source.
func (a *app) updateLockFile(ctx context.Context, path string, names []string) error {
	file, err := project.Read(path, false)
	if err != nil {
		return err
	}
	if a.lockFiles = []string{path}; len(names) == 0 {
		for _, id := range file.Pins.IDs() {
			names = append(names, id.String())
		}
	}
	report, err := a.currentPins(ctx, names)
	if err != nil {
		return err
	} else if len(report.Errors) > 0 {
		report.Warnings = append(report.Warnings, path+" is left as it was; name the atoms to update, or remove those that fail")
		a.finish(report, nil)
		return nil
	}
	pins, err := a.mergePins(ctx, file.Pins, &report, true)
	if err == nil {
		err = file.Save(pins)
	}
	if err != nil {
		return err
	}
	report.Changes = project.Changes(file.Pins, pins)
	a.finishEdit(path, report)
	return nil
}

// currentPins asks the sources through the cache. A mount may not let us, because it has a lock file
// of its own or another owner. A scratch root does then.
func (a *app) currentPins(ctx context.Context, names []string) (ops.Report, error) {
	if len(names) == 0 {
		return ops.Report{Lock: string(verify.LockFile{}.Encode())}, nil
	}
	req := ops.Request{Op: ops.Lock, Root: a.settings.Root, Refresh: true}
	mount, mounted := control.Ask(ctx, ops.Request{Op: ops.Describe, Root: a.settings.Root}, nil)
	guest := os.Geteuid() != 0 && int(mounttable.Find(a.settings.Root).Owner) != os.Geteuid()
	if mounted && (guest || mount.Mount == nil || mount.LockFile != "") {
		scratch, err := os.MkdirTemp("", "atoms-update-")
		if err != nil {
			return ops.Report{}, atom.AsError(err)
		}
		defer os.RemoveAll(scratch)
		req.Root = scratch
	}
	report, err := a.carryOut(ctx, names, req)
	return report.Moved(req.Root, a.settings.Root), err
}
