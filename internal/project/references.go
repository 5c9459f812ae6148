package project

import (
	"io/fs"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/catalog"
)

// name is an ID, or an alias in the form of one, with its query for a version.
type name atom.ID

func (n name) String() string { return atom.ID(n).String() }

// slug is the name without a version.
func (n name) slug() name { n.Version = ""; return n }

// parseName reads an ID or an alias. Without a version it is @latest.
func parseName(text string) (name, bool) {
	if !strings.Contains(text, "@") {
		text += "@latest"
	}
	if alias, ok := atom.ParseAlias(text); ok {
		return name{Catalog: alias.Catalog, Class: alias.Class, Slug: alias.Slug, Version: alias.Query}, true
	}
	id, err := atom.ParseID(text)
	return name(id), err == nil
}

func (n name) alias() (atom.Alias, bool) { return atom.ParseAlias(n.String()) }

// among returns those of ids that the name may stand for, the best first.
func (n name) among(ids []atom.ID) []atom.ID {
	if alias, ok := n.alias(); ok {
		return alias.Matches(ids)
	} else if slices.Contains(ids, atom.ID(n)) {
		return []atom.ID{atom.ID(n)}
	}
	return nil
}

// reference is a string in an atom that may name another.
type reference struct {
	name             // Its class is the first of classes.
	classes []string // Those that the string may mean, the likeliest first.
	// Some strings may well be plain text. They are references only if the catalog has the class, or the atom.
	needsClass, needsAtom bool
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

// parseTyped reads an ID, an alias or a URI.
func parseTyped(text string) (ref reference, ok bool) {
	for _, spelling := range slices.Backward(FromURI(text)) {
		if ref.name, ok = parseName(spelling); !ok {
			return ref, false
		}
		ref.classes = append([]string{ref.Class}, ref.classes...)
	}
	return ref, true
}

// These keys name the atom itself or its history, which nothing needs in order to use it.
var notReferences = []string{"id", "supersedes", "superseded_by", "replacement", "conforms_to"}

// No reference is longer than an ID and a file's name.
const maxReferenceSize = 2048

// readReferences returns those in one of an atom's files, in order, and also those before a mistake in it.
func readReferences(files fs.FS, file string, from atom.ID, hasSource func(catalog string) bool) (refs []reference, _ error) {
	var underRef []catalog.Value
	versions := map[int]string{}
	add := func(keys []string, text string) {
		ref, ok := parseReference(keys, text, from)
		isCatalog := ref.Catalog == from.Catalog || strings.HasSuffix(ref.Catalog, "-atoms") || hasSource(ref.Catalog)
		if ok && isCatalog && len(refs) <= maxAtoms {
			refs = append(refs, ref)
		}
	}
	err := catalog.VisitValues(files, file, func(v catalog.Value) {
		excluded := func(key string) bool { return slices.Contains(notReferences, strings.ToLower(key)) }
		switch text := strings.TrimSpace(v.Text); {
		case len(v.Keys) == 0 || len(text) > maxReferenceSize || slices.ContainsFunc(v.Keys, excluded):
		case strings.EqualFold(v.Keys[len(v.Keys)-1], "version"):
			versions[v.Table] = text
		case strings.EqualFold(v.Keys[len(v.Keys)-1], "ref") && !strings.Contains(text, "@") && len(underRef) <= maxAtoms:
			underRef = append(underRef, catalog.Value{Keys: slices.Clone(v.Keys), Text: text, Table: v.Table})
		default:
			add(v.Keys, text)
		}
	})
	for _, v := range underRef {
		if _, ok := parseName("c/c/s@" + versions[v.Table]); ok {
			v.Text += "@" + versions[v.Table]
		}
		add(v.Keys, v.Text)
	}
	return refs, err
}

// parseReference knows the forms that docs/pinning.md lists.
func parseReference(keys []string, text string, from atom.ID) (ref reference, ok bool) {
	switch slashes, last := strings.Count(text, "/"), keys[len(keys)-1]; {
	case last == "$ref" && strings.HasPrefix(strings.TrimPrefix(text, "./"), "../"):
		file, _, _ := strings.Cut(text, "#")
		file, _ = url.PathUnescape(file)
		parts := strings.Split(path.Join(from.String(), file), "/")
		if len(parts) < 3 || !strings.Contains(parts[2], "@") {
			return ref, false
		}
		return parseTyped(path.Join(parts[:3]...))
	case strings.ContainsAny(text, " \n"):
		return ref, false
	case slashes > 1:
		return parseTyped(text)
	case slashes == 1:
		ref, ok = parseTyped(from.Catalog + "/" + text)
		ref.needsAtom = true
		return ref, ok
	}
	versioned, dependency := strings.Contains(text, "@"), slices.Contains(keys, "depends_on")
	if !versioned && !dependency {
		return ref, false
	}
	ref, ok = parseTyped(from.Catalog + "/" + from.Class + "/" + text)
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
	ref.Class = ref.classes[0]
	return ref, ok
}
