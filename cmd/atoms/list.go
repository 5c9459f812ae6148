package main

import (
	"cmp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/command/ops"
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
			return a.listRemote(cmd, strings.TrimRight(remote, "/"))
		},
	}
	cmd.Flags().StringVar(&remote, "remote", "", "list what `CATALOG[/CLASS[/SLUG]]` publishes, from its index")
	_ = cmd.RegisterFlagCompletionFunc("remote", a.completeCatalog) // the flag exists
	return cmd
}

// listRemote asks for a catalog or class, and picks a slug's versions from that itself.
func (a *app) listRemote(cmd *cobra.Command, name string) error {
	alias, isSlug := ops.AliasOf(name)
	if isSlug {
		name = alias.Catalog + "/" + alias.Class
	} else if !ops.IsGroup(name) {
		return atom.Errorf(atom.Usage, "--remote takes a catalog, a class or a slug, such as example-atoms/guide, not %q", name)
	}
	settings, err := a.loadConfig(cmd)
	if err != nil {
		return err
	}
	report, err := a.carryOut(cmd, settings, []string{name}, ops.Request{Op: ops.ListRemote})
	if err != nil {
		return err
	}
	report.Atoms = slices.DeleteFunc(report.Atoms, func(info cache.Info) bool {
		id, _ := atom.ParseID(info.ID)
		return isSlug && len(alias.Matches([]atom.ID{id})) == 0
	})
	a.finish(report, a.showList)
	return nil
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
