package fetch

import (
	"cmp"
	"slices"
	"strings"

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
)

var fixedLayouts = []Layout{Site, Repo, Flat, Cache}

// ParseLayout reads a layout in any letter case. The empty string is Auto.
func ParseLayout(text string) (Layout, error) {
	layout := cmp.Or(Layout(strings.ToLower(text)), Auto)
	if layout != Auto && !slices.Contains(fixedLayouts, layout) {
		return "", atom.Errorf(atom.Config, "unknown layout %q; use auto, site, repo, flat or cache", text)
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

// layouts returns those worth trying.
func (s *Source) layouts() []Layout {
	if known := s.layout.Load(); known != nil {
		return []Layout{*known}
	}
	return fixedLayouts
}
