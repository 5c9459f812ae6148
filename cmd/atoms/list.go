package main

import (
	"cmp"
	"context"
	"fmt"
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
				return a.send(cmd.Context(), nil, ops.Request{Op: ops.List}, a.showList)
			}
			return a.listRemote(cmd.Context(), strings.TrimRight(remote, "/"))
		},
	}
	cmd.Flags().StringVar(&remote, "remote", "", "list what `CATALOG[/CLASS[/SLUG]]` publishes, from its index")
	_ = cmd.RegisterFlagCompletionFunc("remote", a.completeSlugs) // the flag exists
	return cmd
}

// listRemote asks for a catalog or class, and picks a slug's versions from that itself.
func (a *app) listRemote(ctx context.Context, name string) error {
	alias, isSlug := ops.AliasOf(name)
	if isSlug {
		name = alias.Catalog + "/" + alias.Class
	} else if !ops.IsGroup(name) {
		return atom.Errorf(atom.Usage, "--remote takes a catalog, a class or a slug, such as example-atoms/guide, not %q", name)
	}
	report, err := a.carryOut(ctx, []string{name}, ops.Request{Op: ops.ListRemote})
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

func (a *app) inspectCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "inspect ID",
		Short:             "Show what is known of an atom, or why it was refused",
		Example:           "  atoms cache inspect example-atoms/guide/hello@1.0.0",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: a.completeCached,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.send(cmd.Context(), args, ops.Request{Op: ops.Inspect}, a.showInspection)
		},
	}
}

func (a *app) showInspection(report ops.Report) {
	for _, info := range report.Atoms {
		if info.Lifecycle == "" && info.Refusal == nil {
			continue // the error says it all
		}
		var t table
		t.field("id", info.ID)
		t.field("path", info.Path)
		t.field("lifecycle", string(info.Lifecycle))
		t.field("superseded by", info.SupersededBy)
		if info.ContentHash != nil {
			t.field("content hash", cmp.Or(*info.ContentHash, "none"))
			t.field("size", sizeText(info.Size))
		}
		t.field("source", info.Source)
		t.field("cached at", timeText(info.CachedAt))
		t.field("ttl status", info.TTLStatus)
		t.field("expires at", timeText(info.ExpiresAt))
		t.field("verification", info.Verification)
		t.field("hash scheme", string(info.HashScheme))
		t.field("uncovered files", strings.Join(info.Uncovered, ", "))
		t.field("signatures", info.Signatures)
		for _, file := range info.Files {
			t.field("file", fmt.Sprintf("%s (%s)", file.Name, sizeText(file.Size)))
		}
		if refusal := info.Refusal; refusal != nil {
			t.field("last refused", fmt.Sprintf("%s, to %s", timeText(refusal.At), refusal.Caller))
			t.field("cause", refusal.Cause.Message)
			for _, answer := range refusal.Cause.Answers {
				t.field("answer", answer.Source+": "+answer.Message)
			}
		}
		a.printTable(t)
	}
}
