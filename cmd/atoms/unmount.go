package main

import (
	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/mount"
)

func (a *app) unmountCommand() *cobra.Command {
	var ifDead bool
	cmd := &cobra.Command{
		Use:               "unmount [DIR]",
		Aliases:           []string{"umount"},
		Short:             "Unmount the cache; cached atoms stay readable as plain files",
		Example:           "  atoms unmount",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			settings, err := a.findRoot(cmd, args)
			if err != nil {
				return err
			}
			unmount, nothingToDo := mount.Unmount, " is not mounted"
			if ifDead {
				unmount, nothingToDo = mount.ClearDead, " has no dead mount"
			}
			report, unmounted := unmount(cmd.Context(), settings.Root)
			a.finish(report, func(report ops.Report) {
				if len(report.Errors) == 0 && unmounted {
					a.say("unmounted " + settings.Root)
				} else if len(report.Errors) == 0 {
					a.say(settings.Root + nothingToDo)
				}
			})
			return nil
		},
	}
	cmd.Flags().BoolVar(&ifDead, "if-dead", false, "unmount only if the mount's processes have all been killed")
	return cmd
}

// findRoot is for commands that need no more of the config than the root, and so only warn of another mistake in it.
func (a *app) findRoot(cmd *cobra.Command, args []string) (config.Config, error) {
	if err := a.takeRoot(args); err != nil {
		return config.Config{}, err
	}
	settings, err := a.loadConfig(cmd)
	if err != nil && settings.Root != "" {
		a.warn([]string{err.Error()})
		return settings, nil
	}
	return settings, err
}
