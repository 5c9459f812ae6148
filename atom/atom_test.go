package atom_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

const head = "id = \"c/k/s\"\nversion = \"1.0.0\"\nlifecycle = \"draft\"\n"

func TestParseID(t *testing.T) {
	Equal(t, "parts", ID("a-b/c/key-v1.1@1.0.0-rc.1+build.01"), atom.ID{Catalog: "a-b", Class: "c", Slug: "key-v1.1", Version: "1.0.0-rc.1+build.01"})
	for text, remedy := range map[string]string{
		"a/b": "<catalog>", "a/b/c": "add the version", "A/b/c@1.0.0": "lower-case", "../../x@1.0.0": "lower-case",
		"a/b/..@1.0.0": "slug", "a/b/c@1.0": "SemVer", "a/b/c@01.0.0": "SemVer", "a/b/c@1.0.0-01": "SemVer",
		"a/b/c@1.0.0\n": "SemVer", "a/b/" + strings.Repeat("c", 240) + "@1.0.0": "240",
	} {
		_, err := atom.ParseID(text)
		Refused(t, err, atom.Usage, remedy)
	}
}

func TestIDsSortBySemVer(t *testing.T) {
	names := []string{"a@1.2.0", "a@1.10.0", "a@2.0.0-rc.2", "a@2.0.0-rc.10", "a@2.0.0", "a@2.0.0+1", "b@0.1.0"}
	for i, name := range names[1:] {
		before, after := ID("c/k/"+names[i]), ID("c/k/"+name)
		Equal(t, names[i]+" and "+name, []int{before.Compare(after), after.Compare(before)}, []int{-1, 1})
	}
}

func FuzzParseID(f *testing.F) {
	f.Add("a/b/c.d@1.2.3-x+y")
	f.Add("../b/c@1.0.0")
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := atom.ParseID(text); err == nil && (id.String() != text || filepath.Clean(text) != text || !filepath.IsLocal(text)) {
			t.Fatalf("%q was accepted as %q", text, id)
		}
	})
}

func TestManifestDeclaresItsFiles(t *testing.T) {
	m := Must(atom.ParseManifest([]byte(head + `
files = ["top.txt"]
unknown = 3
[zeta]
asset = "./first.md"
asset_source = "src/first.tex"
[alpha]
asset = "second.md"
assets = ["a b#.txt", "first.md"]
[alpha.nested]
asset = "not-top-level"
`)))
	Equal(t, "first asset", m.Asset, "first.md")
	Equal(t, "files", m.Declared, []string{"a b#.txt", "atom.toml", "first.md", "second.md", "src/first.tex", "top.txt"})
}

func TestManifestToleratesWhatPeopleWrite(t *testing.T) {
	text := "ID = \"c/k/s@1.0.0\"\nversion = \"1.0.0\"\nlifecycle = \"Published\"\ncontent_hash = \"SHA256:" + strings.Repeat("AB", 32) + "\"\n"
	for form, saved := range Saved(text) {
		m := Must(atom.ParseManifest([]byte(saved)))
		Equal(t, form, m.Lifecycle, atom.Published)
		Check(t, m.Admit(ID("c/k/s@1.0.0")))
	}
}

func TestManifestMistakes(t *testing.T) {
	many := make([]string, atom.MaxFiles)
	for i := range many {
		many[i] = fmt.Sprintf(`"f%d"`, i)
	}
	for _, c := range []struct {
		text string
		kind atom.Kind
		want string
	}{
		{"", atom.Invalid, "key id: is missing"},
		{strings.Replace(head, "draft", "beta", 1), atom.Invalid, `line 3: key lifecycle: unknown lifecycle "beta"`},
		{strings.Replace(head, `"1.0.0"`, "1.0", 1), atom.Invalid, "line 2: key version: must be a string"},
		{head + `content_hash = "abc"`, atom.Invalid, "line 4: key content_hash"},
		{head + `content_hash = "\r\n` + strings.Repeat("a", 64) + `"`, atom.Invalid, "key content_hash"},
		{head + "[spec]\nasset = 3", atom.Invalid, "line 5: key spec.asset"},
		{head + `files = ["../x"]`, atom.Invalid, "inside the atom's folder"},
		{head + `files = ["/x"]`, atom.Invalid, "inside the atom's folder"},
		{head + `files = ['..\x']`, atom.Invalid, "inside the atom's folder"},
		{head + `files = ["a\u001b"]`, atom.Invalid, "control character"},
		{head + `files = ["a", "a/b"]`, atom.Invalid, "both a file and a folder"},
		{head + `files = ["1/2/3/4/5/6/7/8/9/f"]`, atom.OverLimit, "8 folders"},
		{head + "files = [" + strings.Join(many, ",") + "]", atom.OverLimit, "1000 files"},
		{head + "#" + strings.Repeat("x", atom.MaxManifestSize), atom.OverLimit, "1 MiB"},
	} {
		_, err := atom.ParseManifest([]byte(c.text))
		Refused(t, err, c.kind, c.want)
	}
	_, err := atom.ParseManifest([]byte(head + `files = ["1/2/3/4/5/6/7/8/f",` + strings.Join(many[2:], ",") + "]"))
	Equal(t, "at the limits", err, nil)
}

func TestRetirementIsHeardFromAFlawedManifest(t *testing.T) {
	m := Must(atom.ParseManifest([]byte(strings.Replace(head, "draft", "retired", 1) + "content_hash = 'x'\n[spec]\nasset = '../x'\nsuperseded_by = 'c/k/s@2.0.0'")))
	Refused(t, m.Admit(ID("c/k/s@1.0.0")), atom.Withdrawn, "use c/k/s@2.0.0")
	Refused(t, m.Admit(ID("c/k/other@1.0.0")), atom.Invalid, "not for c/k/other@1.0.0")
}

func FuzzParseManifest(f *testing.F) {
	f.Add(head + "[spec]\nasset = 'a/b'\nfiles = ['c']\n[signature.k]\nvalue = 'AA'\n[[signatures]]\ncovers = 'content_hash'")
	f.Add(Saved(head)["utf16be"])
	f.Fuzz(func(t *testing.T, text string) {
		m, err := atom.ParseManifest([]byte(text))
		if err != nil {
			if strings.ContainsAny(err.Error(), "\x1b\n\r") {
				t.Fatalf("raw control character in %q", err)
			}
			return
		}
		if !slices.IsSorted(m.Declared) || slices.ContainsFunc(m.Declared, func(name string) bool { return !filepath.IsLocal(name) }) {
			t.Fatalf("accepted the files %q", m.Declared)
		}
		Equal(t, "ID", ID(m.ID.String()), m.ID)
	})
}
