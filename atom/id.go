// Package atom is the vocabulary that the other packages share: IDs, manifests,
// lifecycles, files and the kinds of error.
package atom

import (
	"cmp"
	"regexp"
	"strings"

	"golang.org/x/mod/semver"
)

// ID names one version of an atom: <catalog>/<class>/<slug>@<version>.
type ID struct {
	Catalog, Class, Slug, Version string
}

// maxNameSize leaves room for a suffix within the 255 bytes of a file name.
const maxNameSize = 240

const (
	number     = `(?:0|[1-9][0-9]*)`
	preRelease = `(?:` + number + `|[0-9]*[A-Za-z-][0-9A-Za-z-]*)`
	build      = `[0-9A-Za-z-]+`
)

var (
	kebabPattern   = regexp.MustCompile(`^[a-z0-9]+(?:-[a-z0-9]+)*$`)
	slugPattern    = regexp.MustCompile(`^[a-z0-9]+(?:[-.][a-z0-9]+)*$`)
	versionPattern = regexp.MustCompile(`^` + number + `\.` + number + `\.` + number +
		`(?:-` + preRelease + `(?:\.` + preRelease + `)*)?(?:\+` + build + `(?:\.` + build + `)*)?$`)
)

// ValidName reports whether name can be a catalog or a class: lower-case kebab-case.
func ValidName(name string) bool {
	return len(name) <= maxNameSize && kebabPattern.MatchString(name)
}

// ParseID checks and splits an ID. Its error is of the kind Usage.
func ParseID(text string) (ID, error) {
	bad := func(problem string) (ID, error) {
		return ID{}, Errorf(Usage, "%q is not an atom ID: %s", text, problem)
	}
	parts := strings.Split(text, "/")
	if len(parts) != 3 {
		return bad("write it as <catalog>/<class>/<slug>@<version>")
	}
	slug, version, versioned := strings.Cut(parts[2], "@")
	switch {
	case !ValidName(parts[0]) || !ValidName(parts[1]):
		return bad("write catalog and class in lower-case letters, digits and hyphens")
	case len(parts[2]) > maxNameSize:
		return bad("slug and version together may have 240 characters")
	case !slugPattern.MatchString(slug):
		return bad("write the slug in lower-case letters, digits, hyphens and dots")
	case !versioned:
		return bad("add the version, such as @1.0.0")
	case !versionPattern.MatchString(version):
		return bad("write the version as SemVer, such as 1.0.0 or 1.0.0-draft")
	}
	return ID{Catalog: parts[0], Class: parts[1], Slug: slug, Version: version}, nil
}

// Name is the atom's folder name, <slug>@<version>.
func (id ID) Name() string { return id.Slug + "@" + id.Version }

// String is the ID as written, which is also the atom's path below a cache root.
func (id ID) String() string { return id.Catalog + "/" + id.Class + "/" + id.Slug + "@" + id.Version }

// Compare orders IDs by catalog, class and slug, bytewise, and then by the precedence of SemVer.
func (id ID) Compare(other ID) int {
	if order := cmp.Or(strings.Compare(id.Catalog, other.Catalog), strings.Compare(id.Class, other.Class)); order != 0 {
		return order
	}
	if id.Slug != other.Slug {
		return strings.Compare(id.Name(), other.Name())
	}
	// SemVer ranks versions that differ only in their build alike, but they are different atoms.
	return cmp.Or(semver.Compare("v"+id.Version, "v"+other.Version), strings.Compare(id.Version, other.Version))
}
