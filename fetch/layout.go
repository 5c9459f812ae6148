package fetch

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// Layout says where a source keeps an atom's folder.
type Layout string

// The layouts.
const (
	Auto  Layout = "auto"  // the first of the others that gives a valid manifest
	Site  Layout = "site"  // <class>/<slug>/<version>/
	Repo  Layout = "repo"  // compositions/<class>/<slug>@<version>/
	Flat  Layout = "flat"  // <class>/<slug>@<version>/
	Cache Layout = "cache" // <catalog>/<class>/<slug>@<version>/

	// Catalog is all of the above, and plain JSON, TOML and YAML files in the folders that ATOMS.yml names.
	// It needs a source that can be listed. There, Auto picks it if that file is at the top.
	Catalog Layout = "catalog"
)

var fixedLayouts = []Layout{Site, Repo, Flat, Cache}

// ParseLayout reads a layout in any letter case. The empty string is Auto.
func ParseLayout(text string) (Layout, error) {
	layout := cmp.Or(Layout(strings.ToLower(text)), Auto)
	if layout != Auto && layout != Catalog && !slices.Contains(fixedLayouts, layout) {
		return "", atom.Errorf(atom.Config, "unknown layout %q; use auto, site, repo, flat, cache or catalog", text)
	}
	return layout, nil
}

func (l Layout) folder(id atom.ID) string {
	switch l {
	case Site:
		return id.Class + "/" + id.Slug + "/" + id.Version
	case Repo:
		return "compositions/" + id.Class + "/" + id.Name()
	case Flat:
		return id.Class + "/" + id.Name()
	default:
		return id.String()
	}
}

// id undoes folder, for a path with the same number of parts.
func (l Layout) id(catalog, folder string) (atom.ID, error) {
	parts := strings.Split(folder, "/")
	if l == Site {
		return atom.ParseID(catalog + "/" + parts[0] + "/" + parts[1] + "@" + parts[2])
	}
	return atom.ParseID(catalog + "/" + strings.Join(parts[len(parts)-2:], "/"))
}

// layoutWait bounds how long a request waits for another to find the layout, since the other's atom may be slow.
const layoutWait = 500 * time.Millisecond

// layoutMemory is what is known of a source's layout.
type layoutMemory struct {
	wait   time.Duration                 // how long to wait for the search of another request
	known  atomic.Pointer[Layout]        // nil until an Auto source has given a manifest
	search atomic.Pointer[chan struct{}] // closed when the request that is trying every layout has finished
}

func (m *layoutMemory) remember(layout Layout) {
	if layout != "" {
		m.known.Store(&layout)
	}
}

// layouts returns the fixed layouts that are worth trying.
func (s *Source) layouts() []Layout {
	if known := s.layout.known.Load(); known != nil && *known != Catalog {
		return []Layout{*known}
	}
	return fixedLayouts
}

// takeTurn keeps concurrent first requests from each trying every layout. One goes ahead,
// and calls done when it has its manifest. The others wait briefly for what it finds.
func (m *layoutMemory) takeTurn(ctx context.Context) (done func()) {
	for deadline := time.Now().Add(m.wait); m.known.Load() == nil && time.Now().Before(deadline); {
		mine := make(chan struct{})
		if m.search.CompareAndSwap(nil, &mine) {
			return func() {
				m.search.Store(nil)
				close(mine)
			}
		}
		if other := m.search.Load(); other != nil {
			select {
			case <-*other:
			case <-time.After(time.Until(deadline)):
			case <-ctx.Done():
				return func() {}
			}
		}
	}
	return func() {}
}
