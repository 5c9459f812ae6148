package main

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"github.com/rivo/uniseg"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/command/search"
	"github.com/atomcache/atomcache/internal/text/printable"
)

func (a *app) searchCommand() *cobra.Command {
	var catalogs []string
	cmd := &cobra.Command{
		Use:               "search WORD...",
		Short:             "Find atoms by the words in their ID, name, description and tags",
		Example:           "  atoms search dark blue palette\n  atoms search --catalog example-atoms hello",
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			words := search.Words(args)
			if len(words) == 0 {
				return atom.Errorf(atom.Usage, "name a word to search for; to see a whole catalog, run `atoms cache list --remote CATALOG`")
			} else if cmd.Flags().Changed("catalog") && len(catalogs) == 0 {
				return atom.Errorf(atom.Usage, "--catalog is empty; name a catalog, or leave the flag out")
			}
			for i, name := range catalogs {
				catalogs[i] = strings.TrimRight(strings.TrimSpace(name), "/")
			}
			var out struct {
				output
				Matches []search.Match `json:"atoms"`
			}
			// It works in this process, so that the mount's server need not know the command.
			err := a.withCache(cmd.Context(), func(c *cache.Cache) {
				out.Matches, out.Report = search.Run(cmd.Context(), c, words, catalogs)
			})
			a.suggest(cmd.Context(), catalogs, out.Errors, false)
			if out.Matches = append([]search.Match{}, out.Matches...); err == nil {
				a.print(&out, func() { a.showMatches(out.Matches, len(out.Errors) > 0) })
			}
			return err
		},
	}
	cmd.Flags().StringSliceVar(&catalogs, "catalog", nil, "search only the catalog `NAME`; may be repeated")
	_ = cmd.RegisterFlagCompletionFunc("catalog", a.completeCatalog) // the flag exists
	return cmd
}

// A description gets this many columns even if the IDs leave it fewer.
const minDescriptionWidth = 12

func (a *app) showMatches(matches []search.Match, failed bool) {
	if len(matches) == 0 {
		if !failed && !a.quiet {
			fmt.Fprintln(os.Stderr, "atoms: no atom holds all of these words")
		}
		return
	}
	t, idWidth, lifecycleWidth := table{{"ID", "LIFECYCLE", "DESCRIPTION"}}, 0, len("LIFECYCLE")
	for _, match := range matches {
		idWidth, lifecycleWidth = max(idWidth, len(match.ID)), max(lifecycleWidth, len(match.Lifecycle))
	}
	width, _, noTerminal := term.GetSize(int(os.Stdout.Fd()))
	for _, match := range matches {
		description := printable.Text(cmp.Or(match.Description, match.Name))
		if noTerminal == nil {
			description = cutToWidth(description, max(cmp.Or(width, terminalWidth)-idWidth-lifecycleWidth-4, minDescriptionWidth))
		}
		t.row(match.ID, string(match.Lifecycle), description)
	}
	a.printTable(t)
}

// cutToWidth counts columns, of which a character may take two or none.
func cutToWidth(text string, width int) string {
	end, used := 0, 0
	for characters := uniseg.NewGraphemes(text); characters.Next(); {
		if used += characters.Width(); used > width {
			return text[:end] + "…"
		} else if used < width {
			_, end = characters.Positions()
		}
	}
	return text
}
