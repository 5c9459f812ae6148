package main

import (
	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/ops"
)

func (a *app) lockCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "lock [ID...]",
		Short:             "Print a lock file that pins atoms to their exact bytes; by default, all that are cached",
		Example:           "  atoms cache lock example-atoms/guide/hello@2.0.0-draft > atoms.lock",
		ValidArgsFunction: a.completeCached,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.send(cmd, args, ops.Request{Op: ops.Lock}, func(report ops.Report) { a.write([]byte(report.Lock)) })
		},
	}
}
