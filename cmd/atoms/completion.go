package main

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
)

const completionTimeout = 3 * time.Second

func addCompletionCommand(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	if cmd, _, err := root.Find([]string{"completion"}); err == nil {
		cmd.Example = "  source <(atoms completion bash)"
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() } // so that an unknown shell is an error
	}
}

func completeFolder(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	return nil, cobra.ShellCompDirectiveFilterDirs
}

func (a *app) completeCached(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	return startingWith(typed, a.idsFrom(cmd.Context(), ops.Request{Op: ops.ListIDs})), cobra.ShellCompDirectiveNoFileComp
}

func (a *app) completeCatalog(_ *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	settings, _ := config.Load(a.flags)
	return startingWith(typed, slices.Collect(maps.Keys(settings.Sources))), cobra.ShellCompDirectiveNoFileComp
}

// completePublished asks for a catalog's index only once the catalog has been typed in full.
func (a *app) completePublished(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	catalog, _, named := strings.Cut(typed, "/")
	if !named {
		catalogs, directive := a.completeCatalog(cmd, args, typed)
		for i := range catalogs {
			catalogs[i] += "/"
		}
		return catalogs, directive | cobra.ShellCompDirectiveNoSpace
	}
	cached, directive := a.completeCached(cmd, args, typed)
	published := a.idsFrom(cmd.Context(), ops.Request{Op: ops.ListRemote, Names: []string{catalog}, Offline: a.offline})
	return startingWith(typed, append(cached, published...)), directive
}

func (a *app) idsFrom(ctx context.Context, req ops.Request) (ids []string) {
	settings, err := config.Load(a.flags)
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, completionTimeout)
	defer cancel()
	for _, info := range control.Run(ctx, settings, req, nil, nil).Atoms {
		ids = append(ids, info.ID)
	}
	return ids
}

func startingWith(prefix string, names []string) []string {
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return !strings.HasPrefix(name, prefix) })
}
