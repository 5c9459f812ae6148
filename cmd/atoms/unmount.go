package main

import (
	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/daemon"
	"github.com/atomcache/atomcache/internal/ops"
)

func (a *app) unmountCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "unmount [DIR]",
		Aliases:           []string{"umount"},
		Short:             "Unmount the cache; cached atoms stay readable as plain files",
		Example:           "  atoms unmount",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := a.takeRoot(args); err != nil {
				return err
			}
			// A mistake in the config must not keep a known root mounted.
			settings, err := a.loadConfig(cmd)
			if err != nil && settings.Root == "" {
				return err
			} else if err != nil {
				a.warn([]string{err.Error()})
			}
			report, wasMounted := daemon.Unmount(cmd.Context(), settings.Root)
			a.finish(report, func(report ops.Report) {
				if len(report.Errors) == 0 && wasMounted {
					a.say("unmounted " + settings.Root)
				} else if len(report.Errors) == 0 {
					a.say(settings.Root + " is not mounted")
				}
			})
			return nil
		},
	}
}
