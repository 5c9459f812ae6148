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

// linker checks references against the catalogs that are being validated, and else against others.
type linker struct {
	others Others
	tops   map[string]string     // the folder of each catalog that is being validated
	known  map[string]*published // nil for a catalog that cannot be listed
}

func (l *linker) list(ctx context.Context, catalog string) *published {
	if p, asked := l.known[catalog]; asked {
		return p
	}
	var listed []fetch.Listed
	top, ok := l.tops[catalog]
	if ok {
		for _, a := range (scanner.Finder{Catalog: catalog, Layout: scanner.Auto}).Find(ctx, os.DirFS(top)).Atoms() {
			listed = append(listed, fetch.Listed{ID: a.ID, Lifecycle: a.Lifecycle})
		}
	} else if listed, ok = l.others.List(catalog); !ok {
		l.known[catalog] = nil
		return nil
	}
	p := &published{classes: map[string]bool{}, live: map[string][]atom.ID{}}
	for _, entry := range listed {
		if p.classes[entry.ID.Class] = true; entry.Lifecycle != atom.Retired {
			p.live[entry.ID.Slug] = append(p.live[entry.ID.Slug], entry.ID)
		}
	}
	l.known[catalog] = p
	return p
}

// warnings tells of each reference that leads nowhere, and of each catalog in which that cannot be told.
func (l *linker) warnings(ctx context.Context, atoms []referrer, successors map[string]atom.ID) (warnings []string) {
	lookup := func(name atom.ID) (hasClass, hasAtom bool) {
		p := l.list(ctx, name.Catalog)
		return p != nil && p.classes[name.Class], p != nil && len(reference.Among(name, p.live[name.Slug])) > 0
	}
	hasSource := func(catalog string) bool { return l.tops[catalog] != "" || l.others.HasSource(catalog) }
	unchecked := map[string]int{}
	for _, a := range atoms {
		for _, file := range slices.DeleteFunc(a.files, func(name string) bool { return !reference.MayBeIn(name) }) {
			path := filepath.Join(a.dir, file)
			refs, err := reference.Read(os.DirFS(a.dir), file, a.id, hasSource)
			if err != nil {
				warnings = append(warnings, fmt.Sprintf("%s: its references cannot all be read: %v", path, err))
			}
			for _, name := range reference.Targets(a.id, refs, lookup) {
				if l.list(ctx, name.Catalog) == nil {
					unchecked[name.Catalog]++
				} else if _, found := lookup(name); !found {
					warnings = append(warnings, fmt.Sprintf("%s: its reference to %s leads nowhere: there is no such atom, or it is retired", path, name))
				}
			}
		}
	}
	for _, path := range slices.Sorted(maps.Keys(successors)) {
		if _, found := lookup(successors[path]); !found && l.list(ctx, successors[path].Catalog) != nil {
			warnings = append(warnings, fmt.Sprintf("%s: its superseded_by, %s, leads nowhere", path, successors[path]))
		}
	}
	for _, catalog := range slices.Sorted(maps.Keys(unchecked)) {
		remedy := "name its checkout too, or run `atoms cache list --remote " + catalog + "` first"
		if !l.others.HasSource(catalog) {
			remedy = "it has no source, so for readers they lead nowhere unless they add one"
		}
		warnings = append(warnings, fmt.Sprintf("the references to %s (%d) are not checked; %s", catalog, unchecked[catalog], remedy))
	}
	return warnings
}
