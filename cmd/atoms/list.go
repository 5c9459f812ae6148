package main

import (
	"cmp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/ops"
)

func (a *app) listCommand() *cobra.Command {
	var remote string
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List the cached atoms, or those that a catalog publishes",
		Example: "  atoms cache list\n  atoms cache list --remote example-atoms",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			return atom.Errorf(atom.Usage, "`cache list` takes no argument; for what a catalog publishes, run "+
				"`atoms cache list --remote %s`", shellWord(args[0]))
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("remote") {
				return a.send(cmd, nil, ops.Request{Op: ops.List}, a.showList)
			}
			if !ops.IsGroup(strings.TrimRight(remote, "/")) {
				return atom.Errorf(atom.Usage, "--remote takes a catalog, such as example-atoms, not %q", remote)
			}
			return a.send(cmd, []string{remote}, ops.Request{Op: ops.ListRemote}, a.showList)
		},
	}
	cmd.Flags().StringVar(&remote, "remote", "", "list what `CATALOG` publishes, from its index")
	_ = cmd.RegisterFlagCompletionFunc("remote", a.completeCatalog) // the flag exists
	return cmd
}

func (a *app) showList(report ops.Report) {
	if len(report.Errors) > 0 {
		return
	}
	t := table{{"ID", "LIFECYCLE", "CACHED AT", "TTL STATUS"}}
	for _, info := range report.Atoms {
		t.row(info.ID, string(info.Lifecycle), timeText(info.CachedAt), cmp.Or(info.TTLStatus, "not cached"))
	}
	a.printTable(t)
}
