package main

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/project"
	"github.com/atomcache/atomcache/internal/text/spelling"
)

// How long a hint may take, from what this machine has and from a source.
const (
	keptHintTimeout   = 3 * time.Second
	sourceHintTimeout = 500 * time.Millisecond
)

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
	return startingWith(typed, a.idsFrom(cmd.Context(), keptHintTimeout, ops.Request{Op: ops.ListIDs})), cobra.ShellCompDirectiveNoFileComp
}

func (a *app) completeCatalog(_ *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	settings, _ := config.Load(a.flags)
	return startingWith(typed, slices.Collect(maps.Keys(settings.Sources))), cobra.ShellCompDirectiveNoFileComp
}

// completePublished offers the catalogs, then a catalog's classes, and then a class's atoms.
func (a *app) completePublished(cmd *cobra.Command, args []string, typed string) (names []string, directive cobra.ShellCompDirective) {
	catalog, rest, named := strings.Cut(typed, "/")
	if names, directive = a.completeCatalog(cmd, args, typed); named {
		names = a.knownIDs(cmd.Context(), catalog, true)
	}
	if strings.Contains(rest, "/") {
		return startingWith(typed, names), directive
	}
	for i, name := range names {
		if id, err := atom.ParseID(name); err == nil {
			name = id.Catalog + "/" + id.Class
		}
		names[i] = name + "/"
	}
	return startingWith(typed, names), directive | cobra.ShellCompDirectiveNoSpace
}

// completeSlugs is completePublished without the versions.
func (a *app) completeSlugs(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	names, directive := a.completePublished(cmd, args, typed)
	for i, name := range names {
		names[i], _, _ = strings.Cut(name, "@")
	}
	return slices.Compact(names), directive
}

func completePinned(cmd *cobra.Command, _ []string, typed string) (names []string, _ cobra.ShellCompDirective) {
	path, _ := lockPath(cmd)
	if file, err := project.Read(path, false); err == nil {
		for id := range file.Pins {
			names = append(names, id.String())
		}
	}
	return startingWith(typed, names), cobra.ShellCompDirectiveNoFileComp
}

// knownIDs returns the cached atoms, and those that a catalog publishes.
// With maySend, a catalog of which nothing is kept gets a moment to answer.
func (a *app) knownIDs(ctx context.Context, catalog string, maySend bool) []string {
	list := ops.Request{Op: ops.ListRemote, Names: []string{catalog}, Offline: true}
	published := a.idsFrom(ctx, keptHintTimeout, list)
	if list.Offline = false; published == nil && maySend && !a.offline {
		published = a.idsFrom(ctx, sourceHintTimeout, list)
	}
	return append(a.idsFrom(ctx, keptHintTimeout, ops.Request{Op: ops.ListIDs}), published...)
}

func (a *app) idsFrom(ctx context.Context, timeout time.Duration, req ops.Request) (ids []string) {
	settings, err := config.Load(a.flags)
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for _, info := range control.Run(ctx, settings, req, nil, nil).Atoms {
		if info.Lifecycle != atom.Retired {
			ids = append(ids, info.ID)
		}
	}
	return ids
}

func startingWith(prefix string, names []string) []string {
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return !strings.HasPrefix(name, prefix) })
}

// maxSuggestions keeps a script's many failures from each costing a listing.
const maxSuggestions = 3

// suggest adds "did you mean" to the failures that may be slips in the names that were typed.
func (a *app) suggest(ctx context.Context, typed []string, problems []ops.Problem, maySend bool) {
	for i, problem := range problems[:min(len(problems), maxSuggestions)] {
		name := strings.TrimSuffix(problem.ID, "@latest")
		if len(typed) == 1 && name == "" {
			name = typed[0]
		}
		isSlip := problem.Code == atom.NotFound || problem.Code == atom.NotCached || problem.Code == atom.Usage
		if isSlip && (slices.Contains(typed, name) || slices.Contains(typed, problem.ID)) {
			if meant := a.meant(ctx, name, maySend); meant != "" {
				problems[i].Message += "; did you mean " + meant + "?"
			}
		}
	}
}

// meant returns the catalog, class or atom that a name is nearly right for, or "".
func (a *app) meant(ctx context.Context, name string, maySend bool) string {
	path, version, _ := strings.Cut(name, "@")
	typedCatalog, rest, _ := strings.Cut(path, "/")
	catalog := spelling.Nearest(typedCatalog, slices.Sorted(maps.Keys(a.settings.Sources)))
	if whole := typedCatalog + "-atoms"; catalog == "" && a.settings.Sources[whole] != nil {
		catalog = whole
	} else if catalog == "" {
		return ""
	}
	slugs, ids := []string{catalog}, []string(nil)
	if rest != "" {
		ids = a.knownIDs(ctx, catalog, maySend && catalog == typedCatalog) // Nobody has named the other catalog.
	}
	if !slices.ContainsFunc(ids, func(id string) bool { return strings.HasPrefix(id, catalog+"/") }) && catalog != typedCatalog {
		return catalog + strings.TrimPrefix(name, typedCatalog)
	}
	var all []atom.ID
	for _, text := range ids {
		id, _ := atom.ParseID(text)
		all, slugs = append(all, id), append(slugs, id.Catalog+"/"+id.Class+"/"+id.Slug)
	}
	meant := spelling.Nearest(catalog+strings.TrimPrefix(path, typedCatalog), slugs)
	if latest, isSlug := ops.AliasOf(meant); isSlug && version != "" {
		asTyped, _ := ops.AliasOf(meant + "@" + version)
		if meant += "@" + version; !slices.Contains(ids, meant) && len(asTyped.Matches(all)) == 0 {
			meant = latest.Matches(all)[0].String()
		}
	}
	if meant == name {
		return ""
	}
	return meant
}
