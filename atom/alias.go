package atom

import (
	"regexp"
	"slices"
	"strings"

	"golang.org/x/mod/semver"
)

// latest is the query that matches every version.
const latest = "latest"

var queryPattern = regexp.MustCompile(`^(?:` + latest + `|` + number + `(?:\.` + number + `)?)$`)

// Alias stands for the highest version of an atom that matches its query: "latest", "1" or "1.2".
type Alias struct {
	Catalog, Class, Slug, Query string
}

// ParseAlias reads <catalog>/<class>/<slug>@<query>, and reports whether text has that form.
func ParseAlias(text string) (Alias, bool) {
	name, query, _ := strings.Cut(text, "@")
	id, err := ParseID(name + "@0.0.0")
	if err != nil || len(query) > maxNameSize || !queryPattern.MatchString(query) {
		return Alias{}, false
	}
	return Alias{Catalog: id.Catalog, Class: id.Class, Slug: id.Slug, Query: query}, true
}

// String is the alias as written, which is also its path in a mount.
func (a Alias) String() string { return a.Catalog + "/" + a.Class + "/" + a.Slug + "@" + a.Query }

// Matches returns those of ids that the alias may stand for, the best first:
// releases from the highest down, and then pre-releases.
func (a Alias) Matches(ids []ID) []ID {
	var releases, preReleases []ID
	for _, id := range ids {
		switch {
		case id.Catalog != a.Catalog || id.Class != a.Class || id.Slug != a.Slug:
		case a.Query != latest && !strings.HasPrefix(id.Version, a.Query+"."):
		case semver.Prerelease("v"+id.Version) == "":
			releases = append(releases, id)
		default:
			preReleases = append(preReleases, id)
		}
	}
	highestFirst := func(a, b ID) int { return b.Compare(a) }
	slices.SortFunc(releases, highestFirst)
	slices.SortFunc(preReleases, highestFirst)
	return slices.Compact(append(releases, preReleases...))
}
