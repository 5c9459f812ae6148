// Package reference finds the strings in an atom's files that name other atoms, and decides what they mean.
//
// A name is an ID, or an alias in the form of one, with its query for a version.
package reference

import (
	"errors"
	"io/fs"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/catalog"
)

// ParseName reads an ID or an alias. Without a version it is @latest.
func ParseName(text string) (atom.ID, bool) {
	if !strings.Contains(text, "@") {
		text += "@latest"
	}
	if alias, ok := atom.ParseAlias(text); ok {
		return atom.ID{Catalog: alias.Catalog, Class: alias.Class, Slug: alias.Slug, Version: alias.Query}, true
	}
	id, err := atom.ParseID(text)
	return id, err == nil
}

// Among returns those of ids that a name may stand for, the best first.
func Among(name atom.ID, ids []atom.ID) []atom.ID {
	if alias, ok := atom.ParseAlias(name.String()); ok {
		return alias.Matches(ids)
	} else if slices.Contains(ids, name) {
		return []atom.ID{name}
	}
	return nil
}

// Reference is a string in an atom that may name another.
type Reference struct {
	name    atom.ID  // Its class is the first of classes.
	classes []string // Those that the string may mean, the likeliest first.
	// Some strings may well be plain text. They are references only if the catalog has the class, or the atom.
	needsClass, needsAtom bool
}

// Lookup tells whether a name's catalog has its class, and an atom for it that is not retired.
type Lookup func(name atom.ID) (hasClass, hasAtom bool)

// Target returns the name that a reference means. It reports false for a string that turns out to be no reference.
func (r Reference) Target(lookup Lookup) (atom.ID, bool) {
	if len(r.classes) == 1 && !r.needsClass && !r.needsAtom {
		return r.name, true
	}
	for _, class := range r.classes {
		name := r.name
		name.Class = class
		if hasClass, hasAtom := lookup(name); hasClass {
			return name, hasAtom || !r.needsAtom
		}
	}
	return r.name, !r.needsClass && !r.needsAtom
}

// Targets returns the names of the other atoms that an atom's references mean, sorted.
func Targets(from atom.ID, refs []Reference, lookup Lookup) (names []atom.ID) {
	for _, ref := range refs {
		if name, ok := ref.Target(lookup); ok && len(Among(name, []atom.ID{from})) == 0 {
			names = append(names, name)
		}
	}
	slices.SortFunc(names, func(a, b atom.ID) int { return strings.Compare(a.String(), b.String()) })
	return slices.Compact(names)
}

var uriPattern = regexp.MustCompile(`^([a-z0-9-]+)://(?:atoms/)?([^/]+)/([^/@]+)(?:[@/]([^/]+))?/?$`)

// FromURI turns <catalog>://[atoms/]<class>/<slug>[@<version>] into an ID or an alias, and leaves other text as it is.
// It returns one for each way to read the class, which may be in the plural.
func FromURI(text string) (names []string) {
	parts := uriPattern.FindStringSubmatch(text)
	if parts == nil {
		return []string{text}
	}
	for _, class := range classesFor(parts[2]) {
		names = append(names, strings.TrimSuffix(parts[1]+"/"+class+"/"+parts[3]+"@"+parts[4], "@"))
	}
	if len(names) == 0 {
		return []string{text}
	}
	return names
}

// classesFor returns the classes that a word may stand for, in the singular or the plural.
func classesFor(word string) (classes []string) {
	word = strings.ReplaceAll(strings.ToLower(word), "_", "-")
	classes = []string{word}
	for _, ending := range [][2]string{{"s", ""}, {"ies", "y"}, {"es", ""}} {
		if stem, ok := strings.CutSuffix(word, ending[0]); ok {
			classes = append(classes, stem+ending[1])
		}
	}
	return slices.DeleteFunc(classes, func(class string) bool { return !atom.ValidName(class) })
}

// Parse reads an ID, an alias or a URI.
func Parse(text string) (ref Reference, ok bool) {
	for _, spelling := range slices.Backward(FromURI(text)) {
		if ref.name, ok = ParseName(spelling); !ok {
			return ref, false
		}
		ref.classes = append([]string{ref.name.Class}, ref.classes...)
	}
	return ref, true
}

// These keys name the atom itself or its history, which nothing needs in order to use it.
var notReferences = []string{"id", "supersedes", "superseded_by", "replacement", "conforms_to"}

const (
	// No reference is longer than an ID and a file's name.
	maxReferenceSize = 2048
	// Read stops one past this, so that its caller can tell that there are too many.
	maxPerFile = 10_000
)

// MayBeIn reports whether a file of an atom is one to Read.
func MayBeIn(file string) bool { return !strings.Contains(file, "/") && catalog.IsData(file) }

// Read returns those in one of an atom's files, in order, and also those before a mistake in it.
func Read(files fs.FS, file string, from atom.ID, hasSource func(catalog string) bool) (refs []Reference, _ error) {
	var underRef []catalog.Value
	versions := map[int]string{}
	add := func(keys []string, text string) {
		ref, ok := parseValue(keys, text, from)
		if ok && ref.needsAtom && path.Ext(text) != "" { // examples/a.json may be one of the atom's own files.
			_, err := fs.Stat(files, text)
			ok = errors.Is(err, fs.ErrNotExist)
		}
		isCatalog := ref.name.Catalog == from.Catalog || strings.HasSuffix(ref.name.Catalog, "-atoms") || hasSource(ref.name.Catalog)
		if ok && isCatalog && len(refs) <= maxPerFile {
			refs = append(refs, ref)
		}
	}
	err := catalog.VisitValues(files, file, func(v catalog.Value) {
		excluded := func(key string) bool { return slices.Contains(notReferences, strings.ToLower(key)) }
		switch text := strings.TrimSpace(v.Text); {
		case len(v.Keys) == 0 || len(text) > maxReferenceSize || slices.ContainsFunc(v.Keys, excluded):
		case strings.EqualFold(v.Keys[len(v.Keys)-1], "version"):
			versions[v.Table] = text
		case strings.EqualFold(v.Keys[len(v.Keys)-1], "ref") && !strings.Contains(text, "@") && len(underRef) <= maxPerFile:
			underRef = append(underRef, catalog.Value{Keys: slices.Clone(v.Keys), Text: text, Table: v.Table})
		default:
			add(v.Keys, text)
		}
	})
	for _, v := range underRef {
		if _, ok := ParseName("c/c/s@" + versions[v.Table]); ok {
			v.Text += "@" + versions[v.Table]
		}
		add(v.Keys, v.Text)
	}
	return refs, err
}

// parseValue knows the forms that docs/pinning.md lists.
func parseValue(keys []string, text string, from atom.ID) (ref Reference, ok bool) {
	switch slashes, last := strings.Count(text, "/"), keys[len(keys)-1]; {
	case last == "$ref" && strings.HasPrefix(strings.TrimPrefix(text, "./"), "../"):
		file, _, _ := strings.Cut(text, "#")
		file, _ = url.PathUnescape(file)
		parts := strings.Split(path.Join(from.String(), file), "/")
		if len(parts) < 3 || !strings.Contains(parts[2], "@") {
			return ref, false
		}
		return Parse(path.Join(parts[:3]...))
	case strings.ContainsAny(text, " \n"):
		return ref, false
	case slashes > 1:
		return Parse(text)
	case slashes == 1:
		ref, ok = Parse(from.Catalog + "/" + text)
		ref.needsAtom = true
		return ref, ok
	}
	versioned, dependency := strings.Contains(text, "@"), slices.Contains(keys, "depends_on")
	if !versioned && !dependency {
		return ref, false
	}
	ref, ok = Parse(from.Catalog + "/" + from.Class + "/" + text)
	ref.classes, ref.needsClass, ref.needsAtom = nil, true, !versioned
	for _, key := range slices.Backward(keys) {
		if key == "depends_on" {
			ref.classes = append(ref.classes, from.Class)
		} else if versioned {
			ref.classes = append(ref.classes, classesFor(key)...)
		}
	}
	if len(ref.classes) == 0 {
		return ref, false
	}
	ref.name.Class = ref.classes[0]
	return ref, ok
}
