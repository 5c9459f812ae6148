package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/command/ops"
)

func (a *app) pruneCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "prune",
		Short:   "Remove the debris of crashes, records, snapshots and pinned copies that are not in use, and atoms beyond max_size",
		Example: "  atoms cache prune",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.send(cmd, nil, ops.Request{Op: ops.Prune}, func(report ops.Report) {
				if p := report.Pruned; p != nil {
					a.say(fmt.Sprintf("debris removed: %d, orphaned records removed: %d, atoms evicted: %d",
						p.Debris, p.Records, p.Evicted))
					if p.Pinned > 0 {
						a.say(fmt.Sprintf("copies for pins that no job uses removed: %d", p.Pinned))
					}
					if p.Snapshots > 0 {
						a.say(fmt.Sprintf("unused snapshots removed: %d", p.Snapshots))
					}
				}
			})
		},
	}
}
