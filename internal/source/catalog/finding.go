package catalog

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/printable"
)

const maxProblemSize = 400

// Severity says who hears of a Finding.
type Severity int

const (
	// Omission is what readers do not get. They are warned, and the catalog is not valid.
	Omission Severity = iota
	// Mistake takes no atom from readers, but the catalog is not valid.
	Mistake
	// Doubt may well be meant as it is.
	Doubt
)

// Finding is a file or folder that a catalog's maintainer should look at.
type Finding struct {
	Path     string   `json:"path"`
	Cause    string   `json:"cause"`
	Severity Severity `json:"severity,omitempty"`
	// Class and Slug are those of the atom that it is about. Each is "" if it could be any.
	Class string `json:"class,omitempty"`
	Slug  string `json:"slug,omitempty"`
}

const linkCause = "it is a link, which readers pass over; put the file or folder itself there"

// findingOn takes those parts of id that are valid.
func findingOn(id atom.ID, severity Severity, path, format string, args ...any) Finding {
	f := Finding{Path: path, Cause: problem(format, args...), Severity: severity}
	if atom.ValidName(id.Class) {
		f.Class = id.Class
	}
	if validSlug(id.Slug) {
		f.Slug = id.Slug
	}
	return f
}

func problem(format string, args ...any) string {
	return printable.Clip(fmt.Errorf(format, args...).Error(), maxProblemSize)
}

func validSlug(slug string) bool {
	_, err := atom.ParseID("c/c/" + slug + "@0.0.0")
	return err == nil
}

func validVersion(version string) bool {
	_, err := atom.ParseID("c/c/s@" + version)
	return err == nil
}

// Contents is a catalog's atoms, and what is amiss among its files.
type Contents struct {
	Index
	Findings []Finding
}

func (c *Contents) note(id atom.ID, severity Severity, path, format string, args ...any) {
	c.Findings = append(c.Findings, findingOn(id, severity, path, format, args...))
}

// add keeps the first atom of each ID.
func (c *Contents) add(a Location) {
	sameSlug := c.Index[a.ID.Slug]
	i := slices.IndexFunc(sameSlug, func(other Location) bool { return other.ID == a.ID })
	if i < 0 {
		c.Index[a.ID.Slug] = append(sameSlug, a)
	} else if first := sameSlug[i]; a.ID.Version != "" && first.Path() != a.Path() {
		c.note(a.ID, Omission, a.Path(), "duplicate ID: readers get %s/%s from %s; keep one, or change a version",
			a.ID.Class, a.ID.Name(), first.Path())
	}
}

// Omissions returns the findings that readers hear of.
func Omissions(findings []Finding) []Finding {
	return slices.DeleteFunc(slices.Clone(findings), func(f Finding) bool { return f.Severity != Omission })
}

func sortedFindings(findings []Finding) []Finding {
	slices.SortFunc(findings, func(a, b Finding) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Cause, b.Cause), cmp.Compare(a.Slug, b.Slug))
	})
	return slices.Compact(findings)
}
