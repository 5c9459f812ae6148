package atom_test

import (
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestAnAliasPrefersTheHighestRelease(t *testing.T) {
	ids := []atom.ID{ID("c/k/other@9.0.0"), ID("c/other/s@9.0.0")}
	for _, version := range strings.Fields("1.2.0 1.2.3 1.20.0 1.21.0-rc.1 2.0.0-draft 10.0.0+a-b 1.2.3") {
		ids = append(ids, ID("c/k/s@"+version))
	}
	for query, want := range map[string]string{
		"latest": "10.0.0+a-b 1.20.0 1.2.3 1.2.0 2.0.0-draft 1.21.0-rc.1",
		"1":      "1.20.0 1.2.3 1.2.0 1.21.0-rc.1",
		"1.2":    "1.2.3 1.2.0",
		"2":      "2.0.0-draft",
		"3":      "",
	} {
		alias, ok := atom.ParseAlias("c/k/s@" + query)
		Equal(t, "is an alias", ok, true)
		var got []string
		for _, id := range alias.Matches(ids) {
			got = append(got, id.Version)
		}
		Equal(t, query, strings.Join(got, " "), want)
	}
}

func FuzzParseAlias(f *testing.F) {
	for _, seed := range []string{"c/k/s@latest", "c/k/s@1.2", "c/k/s", "c/k/s@01", "c/k/s@1.2.3", "c/k/..@1", "c/k/s@1\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		alias, ok := atom.ParseAlias(text)
		if _, err := atom.ParseID(text); ok && (err == nil || alias.String() != text || strings.Contains(text, "..")) {
			t.Fatalf("%q was accepted as %q", text, alias)
		}
	})
}
