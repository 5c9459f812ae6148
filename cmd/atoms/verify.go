package main

import (
	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/command/ops"
)

func (a *app) verifyCommand() *cobra.Command {
	req := ops.Request{Op: ops.Verify}
	cmd := &cobra.Command{
		Use:               "verify [ID...]",
		Short:             "Hash cached atoms again; by default, all of them",
		Example:           "  atoms cache verify\n  atoms cache verify --repair",
		ValidArgsFunction: a.completeCached,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.send(cmd, args, req, func(report ops.Report) {
				t := table{{"ID", "RESULT"}}
				for _, info := range report.Atoms {
					t.row(info.ID, info.Verification)
				}
				if len(report.Atoms) > 0 || len(report.Errors) == 0 {
					a.printTable(t)
				}
			})
		},
	}
	cmd.Flags().BoolVar(&req.Repair, "repair", false, "fetch again what fails")
	return cmd
}
