//go:build linux

package integration

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// The roots that two releases wrote. The second has a snapshot, and a job's copy of a draft that has since been replaced.
const (
	frozen              = "testdata/format1"
	frozenWithSnapshots = "testdata/format1-snapshots"
)

func thaw(t *testing.T, frozen string) *world {
	w := newWorld(t)
	Check(t, os.CopyFS(w.root, os.DirFS(frozen+"/root")))
	Files{"atoms.lock": string(Must(os.ReadFile(frozen + "/atoms.lock")))}.Write(t, w.home)
	w.configure(string(Must(os.ReadFile(frozen + "/config.toml"))))
	return w
}

// Every later version must pass this test with the fixture as it is.
func TestFormat1OpensWhole(t *testing.T) {
	w := thaw(t, frozen)
	const class = catalog + "/kind/"
	var listed []string
	for _, info := range w.report(0, "cache", "list").Atoms {
		listed = append(listed, strings.TrimPrefix(info.ID, class)+" "+string(info.Lifecycle)+" "+info.CachedAt.Format("2006-01-02"))
		Contains(t, info.Source, "http://127.0.0.1:")
	}
	Equal(t, "entries", listed, []string{
		"deprecated@1.0.0 deprecated 2026-12-18", "draft@1.0.0-draft draft 2026-12-18", "published@1.0.0+build.1 published 2026-12-18",
	})
	w.expect(0, "cache", "verify")
	Equal(t, "lock file", w.sh("atoms cache lock | grep -v '^manifest = \\|^source = '"), w.sh("cat atoms.lock"))
	Contains(t, w.expect(1, "cache", "inspect", class+"absent@1.0.0").stdout, "HTTP 404")
	Contains(t, w.expect(0, "status").stdout, "https://mirror.example/")

	w.mount("--offline", "--lock", "atoms.lock")
	for _, name := range w.list(class) {
		w.want(class+name, Must(Read(os.DirFS(frozen+"/root/"+class+name))))
	}
	Equal(t, "served", len(w.list(class)), 3)
	w.unmount()

	w.configure(sourceAt(w.origin.URL))
	w.publish(class+"evicted@1.0.0", atom.Published, "other content")
	w.publish(class+"retired@1.0.0", atom.Published, "x")
	w.mount()
	w.wantErrno(class+"evicted@1.0.0", syscall.EIO)
	w.wantErrno(class+"retired@1.0.0", syscall.EACCES)
}

func TestFormat1WithSnapshotsOpensWhole(t *testing.T) {
	w := thaw(t, frozenWithSnapshots).forJobs()
	const class = catalog + "/kind/"
	Equal(t, "entries", len(w.report(0, "cache", "verify").Atoms), 2)
	read := "cat " + w.path(class+"draft@1.0.0/a.txt") + " " + w.path(class+"published@1.0.0/a.txt")
	Equal(t, "a job's saved draft", w.job(read, "--offline", "--lock", "atoms.lock").wait().stdout, "pinned\npublished\n")

	w.expect(0, "--offline", "cache", "fetch", class+"unread@1.0.0")
	Equal(t, "the name, and an atom from the snapshot",
		w.sh(read+" "+w.path(class+"unread@1.0.0/a.txt")), "newer\npublished\nunread\n")
}

func TestAReleasesDraftExpiresOnlyIfItsSourceIsChanged(t *testing.T) {
	w := thaw(t, frozenWithSnapshots)
	const draft, neverExpires = catalog + "/kind/draft@1.0.0", "cache.draft_ttl_seconds = -1"
	w.configure(neverExpires, string(Must(os.ReadFile(frozenWithSnapshots+"/config.toml"))))
	Equal(t, "warnings with the same source", w.expect(0, "--offline", "cache", "fetch", draft).stderr, "")

	w.configure(neverExpires, sourceAt(w.origin.URL))
	files := w.publish(draft, atom.Draft, "from the new source")
	w.expect(0, "cache", "fetch", draft)
	w.want(draft, files)
}

func TestANewerFormatIsRefusedAndLeftUntouched(t *testing.T) {
	w := thaw(t, frozen)
	w.sh("sed -i 's/format = 1/format = 2/' atoms.lock")
	Contains(t, w.expect(4, "--offline", "cache", "fetch", "--lock", "atoms.lock").stderr, "format 2", "upgrade atoms")

	Files{".state/format": "2\n"}.Write(t, w.root)
	const describe = "find .atoms/cache -printf '%p %s %T@\n' | sort"
	before := w.sh(describe)
	for _, command := range []string{"mount", "mount --foreground", "status", "cache fetch " + id, "cache purge --all --yes", "cache prune", "cache verify --repair"} {
		Contains(t, w.expect(4, strings.Fields("--offline "+command)...).stderr, "has format 2", "upgrade atoms")
	}
	Equal(t, "the root", w.sh(describe), before)
}
