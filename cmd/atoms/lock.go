package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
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
