package control

import (
	"context"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/ops"
)

// A mount's server may be older than the command. This file makes up for what the first release lacks.

// askAgainWithIDs is for a server that knows no alias, and takes no catalog or class to lock.
// It returns the first report if that is not what went wrong.
func askAgainWithIDs(ctx context.Context, req ops.Request, first ops.Report, progress ops.ProgressFunc) ops.Report {
	misread := func(p ops.Problem) bool {
		return p.Code == atom.Usage && strings.Contains(p.Message, "is not an atom ID")
	}
	if !slices.ContainsFunc(first.Errors, misread) {
		return first
	}
	var names []string
	for _, name := range req.Names {
		ids, failure := expand(ctx, req, name)
		if failure != nil {
			return ops.Report{Errors: failure}
		}
		names = append(names, ids...)
	}
	req.Names = names
	if second, mounted := Ask(ctx, req, progress); mounted {
		return second
	}
	return first
}

// expand lists the IDs that a name stands for, by the server's listings.
func expand(ctx context.Context, req ops.Request, name string) (names []string, failure []ops.Problem) {
	alias, isAlias := ops.AliasOf(name)
	if !isAlias && (req.Op != ops.Lock || !ops.IsGroup(name)) {
		return []string{name}, nil
	}
	list := ops.Request{Op: ops.List, Root: req.Root, Config: req.Config, Offline: req.Offline}
	if req.Op == ops.Fetch || req.Op == ops.Lock {
		list.Op, list.Names = ops.ListRemote, []string{name}
		if isAlias {
			list.Names = []string{alias.Catalog + "/" + alias.Class}
		}
	}
	ids := req.Pins.Lock().IDs()
	if req.Pins == nil {
		listing, _ := Ask(ctx, list, nil)
		if len(listing.Errors) > 0 {
			return nil, listing.Errors
		}
		for _, info := range listing.Atoms {
			if id, err := atom.ParseID(info.ID); err == nil {
				ids = append(ids, id)
			}
		}
	}
	if isAlias {
		ids = alias.Matches(ids)
	}
	for _, id := range ids {
		if !isRetired(ctx, req, id) {
			if names = append(names, id.String()); isAlias {
				break
			}
		}
	}
	if len(names) == 0 {
		return nil, []ops.Problem{{Code: atom.NotFound, ID: name, Message: "no such atom or version; see `atoms cache list --remote`"}}
	}
	return names, nil
}

// isRetired fetches an atom that the command is about to need, since such a server's listing tells no lifecycles.
func isRetired(ctx context.Context, req ops.Request, id atom.ID) bool {
	if req.Op != ops.Fetch && req.Op != ops.Lock {
		return false
	}
	fetch := ops.Request{Op: ops.Fetch, Root: req.Root, Offline: req.Offline, Names: []string{id.String()}, Pins: req.Pins}
	report, _ := Ask(ctx, fetch, nil)
	return len(report.Errors) > 0 && report.Errors[0].Code == atom.Withdrawn
}

// mentionReload completes such a server's warning that its config differs from the command's.
func mentionReload(warnings []string) {
	for i, warning := range warnings {
		if strings.HasSuffix(warning, "to change it, unmount and mount again") {
			warnings[i] += "; after that, `atoms reload` will do"
		}
	}
}
