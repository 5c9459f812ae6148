package main

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
)

func (a *app) fetchCommand() *cobra.Command {
	req := ops.Request{Op: ops.Fetch}
	var lockFile string
	cmd := &cobra.Command{
		Use:   "fetch ID|CATALOG[/CLASS]...",
		Short: "Fetch atoms and print their paths; needs no FUSE",
		Example: "  atoms cache fetch example-atoms/guide/hello@1.0.0\n" +
			"  atoms cache fetch example-atoms/json-schema\n" +
			"  atoms cache fetch --lock atoms.lock",
		ValidArgsFunction: a.completePublished,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if req.Pins, err = a.readPins(cmd, lockFile); err != nil {
				return err
			} else if req.Pins == nil && len(args) == 0 {
				return atom.Errorf(atom.Usage, "name an atom, a class or a catalog to fetch, or give --lock")
			}
			summary := ""
			if i := slices.IndexFunc(args, isTypedAlias); i >= 0 && !mounttable.Find(a.settings.Root).Ours() {
				a.warn([]string{args[i] + ": this path exists only in a mount or a vendor folder; use the one that is printed"})
			}
			err = a.send(cmd.Context(), args, req, func(report ops.Report) {
				var paths table
				for _, info := range report.Atoms {
					paths.row(info.Path)
				}
				a.printTable(paths)
				summary = summarise(report)
			})
			if summary != "" && (!a.quiet || a.exitCode != 0) {
				fmt.Fprintln(os.Stderr, "atoms:", summary)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&req.Refresh, "refresh", false, `ask the sources now, also after a recent "not found"`)
	cmd.Flags().StringVar(&lockFile, "lock", "", "give exactly the bytes pinned in `FILE`; without IDs, fetch all of them")
	return cmd
}

func isTypedAlias(arg string) bool {
	_, isAlias := atom.ParseAlias(strings.TrimRight(arg, "/"))
	return isAlias
}

// summarise returns "" unless some of several atoms failed.
func summarise(report ops.Report) string {
	if len(report.Errors) == 0 || len(report.Errors)+len(report.Atoms) == 1 {
		return ""
	}
	counts := map[atom.Kind]int{}
	for _, problem := range report.Errors {
		counts[problem.Code]++
	}
	var causes []string
	for _, kind := range slices.Sorted(maps.Keys(counts)) {
		causes = append(causes, fmt.Sprintf("%d %s", counts[kind], kind))
	}
	return fmt.Sprintf("%d fetched, %d failed (%s)", len(report.Atoms), len(report.Errors), strings.Join(causes, ", "))
}
