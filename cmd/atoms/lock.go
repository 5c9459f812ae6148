package main

import (
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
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
				return a.updateLockFile(cmd, update, args)
			}
			if !cmd.Flags().Changed("output") || output == "-" {
				return a.send(cmd, args, ops.Request{Op: ops.Lock}, func(report ops.Report) { a.write([]byte(report.Lock)) })
			}
			settings, err := a.loadConfig(cmd)
			if err != nil {
				return err
			}
			report, err := a.carryOut(cmd, settings, args, ops.Request{Op: ops.Lock})
			if err == nil && len(report.Errors) == 0 {
				err = overwriteLockFile(output, []byte(report.Lock))
			}
			if err == nil {
				a.finish(report, nil)
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "write to `FILE`, whole or not at all, and not to standard output")
	cmd.Flags().StringVar(&update, "update", "", "move the pins in `FILE`, or those named, to what their sources have now")
	return cmd
}

func overwriteLockFile(path string, text []byte) error {
	var before []byte
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		before, _ = os.ReadFile(path)
	}
	return replaceLockFile(path, before, text)
}

func replaceLockFile(path string, before, after []byte) error {
	if err := atomicfile.Replace(path, before, after); err != nil {
		return atom.Errorf(atom.Storage, "the lock file %q cannot be written: %w", path, err)
	}
	return nil
}

// updateLockFile changes the file only if every atom could be had from a source.
func (a *app) updateLockFile(cmd *cobra.Command, path string, names []string) error {
	settings, err := a.loadConfig(cmd)
	if err != nil {
		return err
	}
	before, err := os.ReadFile(path)
	if err != nil {
		return atom.Errorf(atom.Config, "the lock file cannot be read: %w; write one with `atoms cache lock -o`", err)
	}
	lock, err := verify.ParseLockFile(path, before)
	if err != nil {
		return err
	}
	if len(names) == 0 {
		for _, id := range lock.IDs() {
			names = append(names, id.String())
		}
	}
	report, err := a.currentPins(cmd, settings, names)
	if err != nil {
		return err
	} else if len(report.Errors) > 0 {
		report.Warnings = append(report.Warnings, path+" is left as it was; name the atoms to update, or remove those that fail")
		a.finish(report, nil)
		return nil
	}
	current, err := verify.ParseLockFile("the new pins", []byte(report.Lock))
	if err != nil {
		return err
	}
	report.Changes = ops.UpdatePins(lock, current)
	if report.Lock = string(lock.Encode()); len(report.Changes) > 0 {
		if err := replaceLockFile(path, before, []byte(report.Lock)); err != nil {
			return err
		}
	}
	a.finish(report, func(report ops.Report) { a.showChanges(path, report.Changes) })
	return nil
}

// currentPins asks the sources through the cache. A mount may not let us, because it has a lock file
// of its own or another owner. A scratch root does then.
func (a *app) currentPins(cmd *cobra.Command, settings config.Config, names []string) (ops.Report, error) {
	if len(names) == 0 {
		return ops.Report{Lock: string(verify.LockFile{}.Encode())}, nil
	}
	req := ops.Request{Op: ops.Lock, Refresh: true}
	mount, mounted := control.Ask(cmd.Context(), ops.Request{Op: ops.Describe, Root: settings.Root}, nil)
	guest := os.Geteuid() != 0 && int(mounttable.Find(settings.Root).Owner) != os.Geteuid()
	if mounted && (guest || mount.Mount == nil || mount.LockFile != "") {
		scratch, err := os.MkdirTemp("", "atoms-update-")
		if err != nil {
			return ops.Report{}, atom.AsError(err)
		}
		defer os.RemoveAll(scratch)
		for i, name := range names { // A name may be a path into the real root.
			if names[i], err = resolveName(settings, name, req.Op); err != nil {
				return ops.Report{}, err
			}
		}
		settings.Root = scratch
	}
	return a.carryOut(cmd, settings, names, req)
}

func (a *app) showChanges(path string, changes []ops.PinChange) {
	var t table
	for _, change := range changes {
		t.row(change.Change, change.ID, strings.Join(change.Files, ", "))
	}
	if a.printTable(t); len(changes) == 0 {
		a.say(path + " is up to date")
	}
}
