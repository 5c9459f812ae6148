package control_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func TestAnAbsentRootIsMadeOnlyOnRequest(t *testing.T) {
	root := filepath.Join(t.TempDir(), "a", "b", "root")
	for _, create := range []bool{false, true} {
		disk, err := control.Open(root, create, func(mounttable.Entry) bool {
			t.Error("a plain folder was taken for a mount")
			return true
		})
		Check(t, err)
		Check(t, disk.Close())
		Equal(t, "the root exists", exists(root), create)
	}
	Check(t, control.MakeRoot(root))
}

func TestWhatCannotBeARootIsRefusedAndLeftAlone(t *testing.T) {
	dir, files := t.TempDir(), Files{"file": "", "work/notes.txt": "mine", "newer/.state/format": "2"}
	files.Write(t, dir)
	for root, cause := range map[string]string{
		"file": "cannot be made", "file/root": "cannot be made", "work": `it holds "notes.txt"`, "newer": "upgrade atoms",
	} {
		_, err := control.OpenStore(filepath.Join(dir, root), true)
		Refused(t, err, atom.Config, cause, "--cache-dir")
	}
	Equal(t, "files", Must(Read(os.DirFS(dir))), files)
}

func TestCommandsRunHereWhenNothingIsMounted(t *testing.T) {
	const id = "cat/kind/slug@1.0.0"
	home, published := t.TempDir(), Simple(id, atom.Published, "text")
	for name, value := range map[string]string{"HOME": home, "HTTPS_PROXY": "http://127.0.0.1:1", "HTTP_PROXY": "http://127.0.0.1:1"} {
		t.Setenv(name, value)
	}
	published.In("source/"+id).With("config.toml", "[[source]]\ncatalog = 'cat'\nurl = 'source'\n").Write(t, home)
	settings := Must(config.Load(config.Flags{File: home + "/config.toml", CacheDir: home + "/root"}))
	run := func(op ops.Op, names ...string) ops.Report {
		return control.Run(t.Context(), settings, ops.Request{Op: op, Names: names}, slog.New(slog.DiscardHandler), nil)
	}

	Equal(t, "errors of a listing", run(ops.List).Errors, nil)
	Equal(t, "the mount", run(ops.Status).Mount, &ops.Mount{Path: settings.Root})
	Equal(t, "the root exists before a fetch", exists(settings.Root), false)

	entry := filepath.Join(settings.Root, id)
	report := run(ops.Fetch, id, "cat/kind/absent@1.0.0")
	if len(report.Atoms) != 1 || len(report.Errors) != 1 {
		t.Fatalf("got %+v, want one atom and one error", report)
	}
	Refused(t, report.Errors[0].Err(), atom.NotFound)
	Equal(t, "path", report.Atoms[0].Path, entry)
	Equal(t, "files", Must(Read(os.DirFS(entry))), published)

	log := control.LogPath(settings.Root)
	Files{filepath.Base(log): ""}.Write(t, filepath.Dir(log))
	Equal(t, "the log of an earlier mount", run(ops.Status).Log, log)
	Equal(t, "another root has the same log", control.LogPath(home) == log, false)
}

func TestAnUnmountedRootHasNoServer(t *testing.T) {
	req := ops.Request{Op: ops.Describe, Root: t.TempDir()}
	_, mounted := control.Ask(t.Context(), req, nil)
	Equal(t, "mounted", mounted, false)
	_, err := control.OpenBeneath(t.Context(), req.Root)
	Equal(t, "error", err, control.ErrNoServer)
}
