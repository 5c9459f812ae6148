//go:build linux

package integration

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// writeScriptCatalog is the catalog acme, which every script has at $WORK/source and behind $ORIGIN.
func writeScriptCatalog(t *testing.T, dir string) {
	const class = "acme/spec/"
	for name, files := range map[string]Files{
		"final@1.0.0":  Simple(class+"final@1.0.0", atom.Published, "final\n"),
		"draft@1.0.0":  Unhashed(class+"draft@1.0.0", atom.Draft, Files{"a.txt": "draft\n"}),
		"old@1.0.0":    Atom(class+"old@1.0.0", atom.Deprecated, Files{"a.txt": "old\n"}, `superseded_by = "acme/spec/final@1.0.0"`),
		"gone@1.0.0":   Simple(class+"gone@1.0.0", atom.Retired, "gone\n"),
		"broken@1.0.0": Simple(class+"broken@1.0.0", atom.Published, "promised\n").With("a.txt", "delivered\n"),
	} {
		files.Write(t, dir+"/spec/"+name)
	}
	Files{"exports/catalog.json": `[{"class": "spec", "slug": "final@1.0.0"}, {"class": "spec", "slug": "draft@1.0.0"},
		{"class": "spec", "slug": "gone@1.0.0"}, {"class": "spec", "slug": "broken@1.0.0"}]`}.Write(t, dir)
}

// Every script runs twice, so each expectation holds both mounted and unmounted.
func TestCommands(t *testing.T) {
	for _, mode := range []string{"unmounted", "mounted"} {
		t.Run(mode, func(t *testing.T) {
			if mode == "mounted" {
				needFUSE(t)
			}
			testscript.Run(t, testscript.Params{
				Dir:       "testdata/scripts",
				Setup:     func(env *testscript.Env) error { return setUpScript(t, env, mode == "mounted") },
				Condition: func(string) (bool, error) { return mode == "mounted", nil },
				Cmds:      map[string]func(*testscript.TestScript, bool, []string){"atoms": runAtoms, "damage": damage},
			})
		})
	}
}

func setUpScript(t *testing.T, env *testscript.Env, mounted bool) error {
	writeScriptCatalog(t, env.WorkDir+"/source")
	server := httptest.NewServer(http.FileServer(http.Dir(env.WorkDir + "/source")))
	env.Defer(server.Close)
	w := worldOn(t, NewOrigin(t))
	env.Defer(w.close)
	settings, _ := os.ReadFile(env.WorkDir + "/settings")
	w.configure(string(settings), noRetries, "[[source]]\ncatalog = 'acme'\nurl = '"+server.URL+"'",
		"[[source]]\ncatalog = 'down'\nurl = '"+refusingURL(t)+"'", sourceAt(w.origin.URL))
	Check(t, os.MkdirAll(w.root, 0o755))
	w.beneath = Must(os.OpenRoot(w.root))
	env.Values["world"] = w
	env.Vars = append(env.Vars, append(w.env, "ROOT="+w.root, "ORIGIN="+server.URL)...)
	if mounted {
		w.mount()
	}
	return nil
}

// runAtoms is "atoms [EXIT-CODE] ARGS...".
func runAtoms(ts *testscript.TestScript, _ bool, args []string) {
	want, err := strconv.Atoi(args[0])
	if err == nil {
		args = args[1:]
	}
	got := 0
	if err = ts.Exec(binary, args...); err != nil {
		exit, ok := errors.AsType[*exec.ExitError](err)
		if !ok {
			ts.Fatalf("%v", err)
		}
		got = exit.ExitCode()
	}
	if got != want {
		ts.Fatalf("exit code %d, want %d", got, want)
	}
}

// damage writes over a file of the store, beneath any mount.
func damage(ts *testscript.TestScript, _ bool, args []string) {
	w, _ := ts.Value("world").(*world)
	ts.Check(w.beneath.MkdirAll(filepath.Dir(args[0]), 0o755))
	ts.Check(w.beneath.RemoveAll(args[0]))
	ts.Check(w.beneath.WriteFile(args[0], []byte("damaged"), 0o444))
}
