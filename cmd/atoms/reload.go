package main

import (
	"cmp"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/mount"
)

func (a *app) reloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reload [DIR]",
		Short: "Have the mount take up a new config or binary, without disturbing its readers",
		Long: "Start a new server for the mount, from the binary that is now at its path, with the config, tokens, keys\n" +
			"and lock file as they now are. It returns when the new rules are in force. A mistake changes nothing.",
		Example:           "  atoms reload\n  sudo atoms reload /var/cache/atoms/cache",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			settings, err := a.findRoot(cmd, args)
			if err != nil {
				return err
			}
			report := mount.Reload(cmd.Context(), settings.Root)
			if report.Mount != nil && cmd.Flags().Changed("config") && report.Config != settings.File {
				report.Warnings = append(report.Warnings, "the mount has read its own config again ("+cmp.Or(report.Config, "none")+
					"); to give it another file, unmount and mount again")
			}
			a.finish(report, func(report ops.Report) {
				if len(report.Errors) == 0 {
					a.say("reloaded " + settings.Root)
				}
			})
			return nil
		},
	}
}
