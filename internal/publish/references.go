package publish

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	scanner "github.com/atomcache/atomcache/internal/source/catalog"
	"github.com/atomcache/atomcache/internal/source/reference"
)

// Others tells of the catalogs that are not being validated.
type Others struct {
	HasSource func(catalog string) bool
	// List reports false if it cannot tell what a catalog publishes.
	List func(catalog string) ([]fetch.Listed, bool)
}

// referrer is an atom whose references are to be checked.
type referrer struct {
	id    atom.ID
	dir   string
	files []string
}

// published is what a catalog has.
type published struct {
	classes map[string]bool
	live    map[string][]atom.ID // by slug, without the retired
}

// list prefers a catalog that is being validated. It returns nil for one that cannot be listed.
func (r *Validation) list(ctx context.Context, catalog string, others Others) *published {
	var listed []fetch.Listed
	top, ok := r.tops[catalog]
	if ok {
		for _, a := range (scanner.Finder{Catalog: catalog, Layout: scanner.Auto}).Find(ctx, os.DirFS(top)).Atoms() {
			listed = append(listed, fetch.Listed{ID: a.ID, Lifecycle: a.Lifecycle})
		}
	} else if listed, ok = others.List(catalog); !ok {
		return nil
	}
	p := &published{classes: map[string]bool{}, live: map[string][]atom.ID{}}
	for _, entry := range listed {
		if p.classes[entry.ID.Class] = true; entry.Lifecycle != atom.Retired {
			p.live[entry.ID.Slug] = append(p.live[entry.ID.Slug], entry.ID)
		}
	}
	return p
}

// References warns of those in the validated atoms that lead nowhere, and of each catalog in which that cannot be told.
func (r *Validation) References(ctx context.Context, others Others) (warnings []string) {
	known := map[string]*published{}
	list := func(catalog string) *published {
		if _, asked := known[catalog]; !asked {
			known[catalog] = r.list(ctx, catalog, others)
		}
		return known[catalog]
	}
	lookup := func(name atom.ID) (hasClass, hasAtom bool) {
		p := list(name.Catalog)
		return p != nil && p.classes[name.Class], p != nil && len(reference.Among(name, p.live[name.Slug])) > 0
	}
	hasSource := func(catalog string) bool { return r.tops[catalog] != "" || others.HasSource(catalog) }
	unchecked := map[string]int{}
	for _, a := range r.referrers {
		for _, file := range slices.DeleteFunc(a.files, func(name string) bool { return !reference.MayBeIn(name) }) {
			path := filepath.Join(a.dir, file)
			refs, err := reference.Read(os.DirFS(a.dir), file, a.id, hasSource)
			if err != nil {
				warnings = append(warnings, fmt.Sprintf("%s: its references cannot all be read: %v", path, err))
			}
			for _, name := range reference.Targets(a.id, refs, lookup) {
				if list(name.Catalog) == nil {
					unchecked[name.Catalog]++
				} else if _, found := lookup(name); !found {
					warnings = append(warnings, fmt.Sprintf("%s: its reference to %s leads nowhere: there is no such atom, or it is retired", path, name))
				}
			}
		}
	}
	for _, path := range slices.Sorted(maps.Keys(r.successors)) {
		successor := r.successors[path]
		if _, found := lookup(successor); !found && list(successor.Catalog) != nil {
			warnings = append(warnings, fmt.Sprintf("%s: its superseded_by, %s, leads nowhere", path, successor))
		}
	}
	for _, catalog := range slices.Sorted(maps.Keys(unchecked)) {
		remedy := "name its checkout too, or run `atoms cache list --remote " + catalog + "` first"
		if !others.HasSource(catalog) {
			remedy = "it has no source, so for readers they lead nowhere unless they add one"
		}
		warnings = append(warnings, fmt.Sprintf("the references to %s (%d) are not checked; %s", catalog, unchecked[catalog], remedy))
	}
	return warnings
}
