//go:build linux

package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestRealCatalog(t *testing.T) {
	dir := os.Getenv("ATOMS_REAL_CATALOG")
	if dir == "" {
		t.Skip("ATOMS_REAL_CATALOG does not name the sample of the schema-atoms repository")
	}
	server := httptest.NewServer(http.FileServer(http.Dir(dir)))
	t.Cleanup(server.Close)
	for name, url := range map[string]string{"http": server.URL, "folder": Must(filepath.Abs(dir))} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, fmt.Sprintf("[[source]]\ncatalog = 'schema-atoms'\nurl = %q", url))
			w.mount()
			const incomplete = "schema-atoms/design-spec/atom-schema-spec@1.0.0-draft"
			served := 0
			for _, folder := range Must(filepath.Glob(dir + "/compositions/*/*")) {
				if id := "schema-atoms" + strings.TrimPrefix(folder, filepath.Join(dir, "compositions")); id != incomplete {
					w.want(id, Must(Read(os.DirFS(folder))))
					served++
				}
			}
			Equal(t, "atoms served", served, 8)
			w.wantErrno(incomplete, syscall.EIO)
			Contains(t, w.expect(1, "cache", "inspect", incomplete).stdout, "incomplete", "atom-schema-spec@1.0.0-draft.md")
			w.awaitLog("atom-schema-spec@1.0.0-draft.md")
		})
	}
}

func TestFirstRunNeedsNoConfigAndHasEachLifecycle(t *testing.T) {
	w := newWorld(t)
	needFUSE(t)
	needProgram(t, "script")
	Files{".atoms/config.toml": ""}.Write(t, w.home) // and none from /etc
	_, suggestion, _ := strings.Cut(w.sh("script -qec 'atoms mount' /dev/null"), "try: ")
	Contains(t, w.sh(strings.TrimSpace(suggestion)), "Hello from atoms")
	Equal(t, "without a terminal", w.expect(0, "mount").stdout, "already mounted at "+w.root+"\n")

	report := w.report(0, "cache", "fetch", "example-atoms")
	Contains(t, strings.Join(report.Warnings, "\n"), "hello@0.1.0: retired")
	lifecycles := map[atom.Lifecycle]bool{}
	for _, info := range report.Atoms {
		lifecycles[info.Lifecycle] = true
	}
	Equal(t, "the other lifecycles", len(lifecycles), 5)
}

func TestBadAtomsAreRefusedAndLeaveNothing(t *testing.T) {
	w := newWorld(t, "cache.max_atom_size = '2MiB'")
	declaring := func(id, name string) Files { return Unhashed(id, atom.Draft, Files{name: "x"}) }
	many := Files{}
	for i := range 1000 {
		many[fmt.Sprint(i)] = ""
	}
	w.mount()
	n := 0
	for cause, files := range map[string]func(id string) Files{
		`"../x" must be`:  func(id string) Files { return declaring(id, "../x") },
		`"/x" must be`:    func(id string) Files { return declaring(id, "/x") },
		"not for":         func(string) Files { return Simple(id, atom.Draft, "x") },
		`"beta"`:          func(id string) Files { return Simple(id, "beta", "x") },
		"needs a content": func(id string) Files { return Unhashed(id, atom.Published, Files{"a": "x"}) },
		"8 folders":       func(id string) Files { return declaring(id, "1/2/3/4/5/6/7/8/9/x") },
		"1000 files":      func(id string) Files { return Unhashed(id, atom.Draft, many) },
		"max_atom_size":   func(id string) Files { return Simple(id, atom.Draft, Filler("x", 3<<20)) },
		"1 MiB":           func(id string) Files { return Unhashed(id, atom.Draft, nil, "#"+strings.Repeat("x", 1<<20)) },
		"16 levels":       func(id string) Files { return Unhashed(id, atom.Draft, nil, strings.Repeat("a={", 100_000)) },
	} {
		n++
		w.origin.Publish(numbered(n), files(numbered(n)))
		w.wantErrno(numbered(n), syscall.EIO)
		Contains(t, w.expect(1, "cache", "inspect", numbered(n)).stderr, cause)
	}
	Equal(t, "requests for stray names", w.origin.Count("/x"), 0)
	w.wantNothingStored()
	Equal(t, "beside the root", w.sh("ls -A .atoms"), "cache\nconfig.toml\nlog\n")
}

func TestSymlinksInALocalSourceAreRefused(t *testing.T) {
	w := newWorld(t)
	Files{"secret": "secret"}.Write(t, w.home)
	Unhashed(id, atom.Draft, Files{"link": ""}).Without("link").Write(t, w.home+"/source/"+id)
	Check(t, os.Symlink(w.home+"/secret", w.home+"/source/"+id+"/link"))
	Unhashed(numbered(1), atom.Draft, Files{"up/secret": ""}).Without("up/secret").Write(t, w.home+"/source/"+numbered(1))
	Check(t, os.Symlink(w.home, w.home+"/source/"+numbered(1)+"/up"))
	w.configure(sourceAt("~/source"))
	w.mount()
	for _, id := range []string{id, numbered(1)} {
		w.wantErrno(id, syscall.EIO)
		Contains(t, w.expect(1, "cache", "inspect", id).stderr, "symbolic link")
	}
	w.wantNothingStored()
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for form := range Saved("") {
		t.Run(form, func(t *testing.T) {
			w := newWorld(t)
			files := Simple(id, atom.Published, "text")
			files[atom.ManifestName] = Saved(files[atom.ManifestName])[form]
			w.origin.Publish(id, files)
			Files{
				"config.toml": Saved(sourceAt("/nonexistent") + "[[source]]\ncatalog = 'schema-atoms'\nurl = '/nonexistent'\n")[form],
				"mirror.toml": Saved(mirrorAt(w.origin.URL, 1) + "\n")[form],
			}.Write(t, w.home+"/.atoms")
			w.mount()
			w.want(id, files)
			w.unmount()
			Files{"mirror.toml": Saved("[[mirror]]\ncatalog = 'c'\nurl = 'x'\npriority = 'high'\n")[form]}.Write(t, w.home+"/.atoms")
			Contains(t, w.expect(4, "mount").stderr, "mirror.toml: line 4: key mirror.priority")
		})
	}
}

func TestControlCharactersStayText(t *testing.T) {
	w := newWorld(t, noRetries)
	const escaped = `\u001b]0;x\u0007\u009b2J\u202e\r\nlevel=FORGED`
	w.origin.Publish(numbered(1), Atom(numbered(1), atom.Deprecated, Files{"a\u202e.txt": "x"}, `superseded_by = "`+escaped+`"`))
	w.origin.Publish(numbered(2), Unhashed(numbered(2), atom.Retired, nil, `superseded_by = "`+escaped+`"`))
	w.origin.Publish(numbered(3), Files{atom.ManifestName: `"` + escaped + `" = oops` + "\x1b[2J"})
	w.origin.Break(Only("n4@", func(w http.ResponseWriter, _ *http.Request) bool {
		conn, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprint(conn, "HTTP/1.1 503 \x1b[2J\u009b\r\nContent-Length: 4\r\n\r\n\x1b[2J")
		return conn.Close() == nil
	}))
	for _, format := range []string{"--json=false", "--json=true"} {
		w.mount("--verbose", format)
		var seen strings.Builder
		for n := 1; n <= 4; n++ {
			_, _ = os.Stat(w.path(numbered(n)))
			for _, command := range []string{"fetch", "inspect"} {
				seen.WriteString(w.run("cache", command, numbered(n), format).output())
			}
		}
		seen.WriteString(w.run("status", format).output() + w.run("cache", "lock", format).output())
		w.unmount()
		text := seen.String() + w.log()
		Contains(t, text, `]0;x`)
		if strings.ContainsAny(text, "\x1b\a\r\u009b\u202e") || containsLine(text, "level=FORGED") {
			t.Errorf("raw control characters in %q", text)
		}
	}
}
