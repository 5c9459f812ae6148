//go:build linux

package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// inEachKindOfSource runs a test on the folder ~/checkout, and on archives of it.
func inEachKindOfSource(t *testing.T, files Files, prepare string, test func(*testing.T, *world)) {
	for source, pack := range map[string]string{
		"~/checkout": "", "~/all.tar.gz": "tar -czf all.tar.gz checkout",
		"~/all.zip": "cd checkout; git init -q; git add .; git archive -o ../all.zip $(git write-tree)",
	} {
		t.Run(source[2:], func(t *testing.T) {
			w := newWorld(t)
			needProgram(t, "git")
			files.Write(t, w.home+"/checkout")
			w.sh("(cd checkout; " + prepare + "); " + pack)
			w.configure(snapshotAt(source))
			test(t, w)
		})
	}
}

func TestACommandNamesWhatItsCatalogLeavesOut(t *testing.T) {
	const versioned = `{"version": "1.0.0"}`
	files := looseCatalog(2, "x").And(Files{
		"kinds/comma.json": `{"version": "1.0.0",}`, "atoms/kind/n1.json": versioned, "atoms/other/a_b.json": versioned,
		"atoms/whole/atom.json": versioned, "atoms/clean/c.json": versioned, "kinds/2.0.0.md": "",
	})
	const comma, twice, slug, link = "kinds/comma.json: line 1: not valid JSON", "kinds/n1.json: duplicate ID", "a_b.json", "whole/base.json: it is a link"
	inEachKindOfSource(t, files, "ln -s ../../ATOMS.yml atoms/whole/base.json", func(t *testing.T, w *world) {
		want := func(code int, command string, causes ...string) {
			t.Helper()
			stderr := w.expect(code, strings.Fields(command)...).stderr
			Contains(t, stderr, causes...)
			Equal(t, command+": lines in "+stderr, strings.Count(stderr, "\n"), len(causes))
		}
		want(0, "cache fetch "+catalog+"/atom/whole@1.0.0", link)
		want(1, "cache fetch "+catalog+"/kind/comma@1.0.0", comma)
		want(1, "cache fetch "+catalog+"/kind/comma", comma, "no such version")
		want(0, "cache fetch "+numbered(0))
		want(0, "add "+catalog+"/kind", comma, twice)
		for _, mounted := range []bool{false, true} {
			if mounted {
				w.mount()
			}
			for _, command := range []string{"cache fetch ", "cache list --remote ", "cache lock "} {
				want(0, command+catalog, comma, twice, slug, link)
				want(0, command+catalog+"/kind", comma, twice)
				want(0, command+catalog+"/clean")
			}
		}
	})
}

func TestManyOmissionsTakeAFewLines(t *testing.T) {
	files := looseCatalog(1, "x")
	for i := range 50 {
		files[fmt.Sprintf("kinds/bad\x1b%d.json", i)] = "{"
	}
	stderr := archiveWorld(t, files).expect(0, "cache", "fetch", catalog).stderr
	Contains(t, stderr, `kinds/bad\x1b0.json`, "45 more", "atoms validate")
	Equal(t, "lines", strings.Count(stderr, "\n"), 6)
}

func TestAPlainFileNamesItsSuccessor(t *testing.T) {
	ended := func(lifecycle string) string {
		return fmt.Sprintf("version: 1.0.0\nlifecycle: %s\nsuperseded_by: %s", lifecycle, numbered(0))
	}
	files := looseCatalog(1, "x").And(Files{"kinds/old.yaml": ended("deprecated"), "kinds/gone.yaml": ended("retired")})
	inEachKindOfSource(t, files, ":", func(t *testing.T, w *world) {
		for range 2 {
			Contains(t, w.expect(0, "cache", "fetch", catalog+"/kind/old@1.0.0").stderr, "superseded by "+numbered(0))
		}
		Equal(t, "in the generated manifest", strings.Contains(w.sh("cat "+w.path(catalog, "kind/old@1.0.0/atom.toml")), "n0"), false)
		Contains(t, w.expect(1, "cache", "fetch", catalog+"/kind/gone@1.0.0").stderr, "retired; use "+numbered(0))
	})
}

func TestAMissingFileIsToldFromOneInAnotherSpelling(t *testing.T) {
	files := Files{}
	spellings := [][3]string{
		{"r\u00e9sum\u00e9.md", "re\u0301sume\u0301.md", `"re\u0301sume\u0301.md", which differs only in its Unicode normal form`},
		{"docs/a.md", "Docs/a.md", `"Docs/a.md", which differs only in letter case`},
	}
	for n, spelling := range spellings {
		declared, stored := spelling[0], spelling[1]
		files = files.And(Atom(numbered(n), atom.Published, Files{declared: "x"}).Without(declared).With(stored, "x").In(fmt.Sprintf("kind/n%d@1.0.0", n)))
	}
	test := func(t *testing.T, w *world) {
		for n, spelling := range spellings {
			Contains(t, w.expect(1, "cache", "fetch", numbered(n)).stderr, spelling[2])
		}
	}
	inEachKindOfSource(t, files, ":", test)
	t.Run("a server", func(t *testing.T) {
		w := newWorld(t)
		w.origin.Publish(catalog, files)
		Contains(t, w.expect(1, "cache", "fetch", numbered(0)).stderr, spellings[0][2])

		files.Write(t, w.home+"/site")
		withListings := httptest.NewServer(http.FileServerFS(os.DirFS(w.home + "/site")))
		defer withListings.Close()
		w.configure(snapshotAt(withListings.URL))
		test(t, w)
	})
}

func TestEveryCommandThatListsASourceWithoutAtomsSaysSo(t *testing.T) {
	w := newWorld(t)
	w.origin.Put("a.tgz", Files{"README.md": "x"}.TarGz(""))
	w.configure(sourceAt(w.origin.URL + "/a.tgz"))
	for _, command := range []string{"search --catalog %s word", "add %s/kind/slug", "cache fetch %s/kind/slug@latest", "cache list --remote %s"} {
		Contains(t, w.shell("atoms "+fmt.Sprintf(command, catalog)).wait().stderr, "no atoms at all")
	}
}

func TestAListingOnANewMachineIsKeptForAnOutage(t *testing.T) {
	w := newWorld(t)
	w.origin.Put("catalog.tgz", Simple(id, atom.Draft, "x").In(id).TarGz(""))
	w.configure(noRetries, sourceAt(w.origin.URL+"/catalog.tgz"))
	w.expect(0, "cache", "list", "--remote", catalog)
	w.origin.Break(Down)
	Contains(t, w.expect(0, "cache", "list", "--remote", catalog).stdout, id)
}
