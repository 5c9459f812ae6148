package reference

import (
	"strings"
	"testing"
	"testing/fstest"

	"github.com/atomcache/atomcache/internal/testing/atomtest"
)

func referencesIn(file, text string) ([]Reference, error) {
	files := fstest.MapFS{file: {Data: []byte(text)}, "examples/own.json": {}}
	return Read(files, file, atomtest.ID("own/kind/self@1.0.0"), func(catalog string) bool { return catalog == "known" })
}

var referenceForms = []struct{ file, text, want string }{
	{"a.json", `{"uses": ["known/tool/grep@1", "x-atoms/tool/sed", "usr/bin/env"]}`, "known/tool/grep@1 x-atoms/tool/sed@latest"},
	{"a.toml", "[[step]]\nuses = 'x-atoms/tool/sed@1.2.3'\nmore = ['x-atoms/tool/awk@1']", "x-atoms/tool/awk@1 x-atoms/tool/sed@1.2.3"},
	{"a.YML", "role: x-atoms://atoms/role/pilot\nsite: https://example.com/a/b", "x-atoms/role/pilot@latest"},
	{"a.yaml", "steps: [{version: 2, ref: x-atoms/tool/sed}, {ref: x-atoms/tool/awk}]", "x-atoms/tool/sed@2 x-atoms/tool/awk@latest"},
	{"a.toml", "[base]\nref = 'x-atoms/tool/sed'\nversion = 2", "x-atoms/tool/sed@2"},
	{"a.yaml", "palette: dusk@1\nmail: me@example.com\nname: dusk", "own/palette/dusk@1"},
	{"a.json", `{"$ref": "../address@1.0.0/address.json#/street", "x": {"$ref": "#/local"}}`, "own/kind/address@1.0.0"},
	{"a.json", `{"$ref": "../../../../../etc/passwd"}`, ""},
	{"a.yaml", "tools: [tool/git-diff]\ndepends_on: [commit]", "own/tool/git-diff@latest own/kind/commit@latest"},
	{"a.toml", "files = ['examples/own.json']\nuses = 'tool/node.js'", "own/tool/node.js@latest"},
	{"a.yaml", "id: x-atoms/k/a\nsupersedes: [x-atoms/k/b]\nconforms_to: {spec: x-atoms/k/c}", ""},
}

func TestTheFormsOfAReference(t *testing.T) {
	for _, form := range referenceForms {
		for saved, text := range atomtest.Saved(form.text) {
			refs, err := referencesIn(form.file, text)
			atomtest.Check(t, err)
			var got []string
			for _, ref := range refs {
				got = append(got, ref.name.String())
			}
			atomtest.Equal(t, form.text+" as "+saved, strings.Join(got, " "), form.want)
		}
	}
}

func TestFilesThatStandForEndlessValuesAreRefused(t *testing.T) {
	laughs := "a0: &a0 [x, x, x, x, x, x, x, x]\n"
	for _, level := range "12345678" {
		laughs += "a" + string(level) + ": &a" + string(level) + " [" + strings.Repeat("*a"+string(level-1)+", ", 8) + "]\n"
	}
	for file, text := range map[string]string{"a.yaml": laughs, "b.yaml": "a: &a [*a]", "a.json": strings.Repeat("[", 5000)} {
		_, err := referencesIn(file, text)
		atomtest.Equal(t, file+" is refused", err != nil, true)
	}
}

// Whatever a file holds, a reference is a valid name, since it becomes a path, a URL and a line of a lock file.
func FuzzReferences(f *testing.F) {
	for _, form := range referenceForms {
		f.Add(form.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, file := range []string{"a.json", "a.yaml", "a.toml"} {
			refs, _ := referencesIn(file, text)
			for _, ref := range refs {
				for _, ref.name.Class = range ref.classes {
					parsed, ok := ParseName(ref.name.String())
					atomtest.Equal(t, ref.name.String()+" is a name", ok && parsed == ref.name, true)
				}
			}
		}
	})
}
