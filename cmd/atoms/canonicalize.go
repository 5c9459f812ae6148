package main

import (
	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/publish"
)

// publishCommands are those for the authors of a catalog.
func (a *app) publishCommands() []*cobra.Command { return []*cobra.Command{a.canonicalizeCommand()} }

func (a *app) canonicalizeCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:               "canonicalize DIR",
		Short:             "Write the content hash of an atom's folder into its atom.toml",
		Example:           "  atoms canonicalize my-catalog/json-schema/point@1.0.0",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completeFolder,
		Run: func(cmd *cobra.Command, args []string) {
			a.loadOutputFormat(cmd)
			outcome, err := publish.Canonicalize(args[0], force)
			var out output
			if out.Report.Warnings = outcome.Warnings; err != nil {
				out.Fail(err, "", args[0])
			} else {
				out.Outcome = &outcome
			}
			a.print(out, func() {
				if err == nil {
					a.printTable(table{{outcome.ContentHash}})
				}
			})
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, "replace a hash that does not match the files")
	return cmd
}
