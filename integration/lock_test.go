//go:build linux

package integration

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/atomcache/atomcache"
	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestALockFileWorksOnAFreshMachineOrComesWithAWarning(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		const warning = "pinned as it is cached"
		onAFreshMachine := func(code int) { w.expect(code, "--cache-dir", t.TempDir(), "cache", "fetch", "--lock", "atoms.lock") }
		w.publish(id, atom.Draft, "old")
		w.publish(numbered(1), atom.Published, "x")
		w.expect(0, "cache", "fetch", id, numbered(1))
		w.publish(id, atom.Draft, "new")
		w.publish(numbered(1), atom.Deprecated, "x")

		Contains(t, w.expect(0, "cache", "lock", "-o", "atoms.lock").stderr, id+": "+warning, "other content now")
		onAFreshMachine(1)
		named := w.expect(0, "cache", "lock", "-o", "atoms.lock", id, numbered(1))
		Equal(t, "a warning for named atoms", strings.Contains(named.stderr, warning), false)
		onAFreshMachine(0)
		w.origin.Break(Down)
		Contains(t, w.expect(0, "cache", "lock", id).stderr, warning, "503")
	}, noRetries)
}

func TestANewPinSurvivesADeprecationAndAnOldOneDoesNot(t *testing.T) {
	w := newWorld(t)
	w.publish(id, atom.Published, "x")
	w.sh("atoms cache lock -o new.lock " + id + "; grep -v '^manifest = ' new.lock > old.lock; atoms cache purge " + id)
	deprecated := w.origin.Publish(id, alice.SignHash(Simple(id, atom.Deprecated, "x")))
	Contains(t, w.expect(1, "cache", "fetch", "--lock", "old.lock").stderr, `"atom.toml" differs`)
	w.mount("--lock", "new.lock")
	w.want(id, deprecated)
	asked := w.origin.Count(id)
	w.expect(0, "cache", "fetch", "--lock", "new.lock")
	w.expect(0, "cache", "verify")
	Equal(t, "through the library", Must(readAtom(w.library(atomcache.Options{Lock: w.home + "/new.lock"}), id)), deprecated)
	Equal(t, "requests once it is cached", w.origin.Count(id), asked)
	w.expect(1, "cache", "fetch", "--lock", "old.lock")
}

func TestPinsCanBeUpdatedWhileTheRootIsMountedUnderThem(t *testing.T) {
	w := newWorld(t)
	pinned := w.publish(id, atom.Draft, "pinned")
	w.expect(0, "cache", "lock", "-o", "atoms.lock", id)
	w.mount("--lock", "atoms.lock")
	newer := w.publish(id, atom.Draft, "newer")
	Contains(t, w.expect(0, "cache", "lock", "--update", "atoms.lock", w.path(id)).stdout, "updated", "a.txt")
	Equal(t, "the path in the report", w.report(0, "cache", "lock", "--update", "atoms.lock").Atoms[0].Path, w.path(id))
	Equal(t, "that of a failure", w.report(1, "cache", "lock", "--update", "atoms.lock", numbered(1)).Errors[0].Path, w.path(numbered(1)))
	w.want(id, pinned)
	w.unmount()
	w.mount("--lock", "atoms.lock")
	w.want(id, newer)
}

func TestAllThatIsCachedCanBePinnedWhileTheRootIsMountedUnderALockFile(t *testing.T) {
	w, unpinned := newWorld(t), numbered(1)
	w.publish(id, atom.Draft, "pinned")
	w.publish(unpinned, atom.Draft, "unpinned")
	w.sh("atoms cache lock -o atoms.lock " + id + "; atoms cache fetch " + unpinned)
	w.mount("--lock", "atoms.lock")
	Contains(t, w.expect(0, "cache", "lock").stdout, id, unpinned)
	w.wantErrno(unpinned, syscall.EACCES)
}

func TestAMountTakesItsLockFileFromAPipe(t *testing.T) {
	w := newWorld(t)
	needFUSE(t)
	files := w.publish(id, atom.Published, "text")
	w.publish(numbered(1), atom.Published, "x")
	w.sh("atoms cache lock --cache-dir other " + id + " > atoms.lock")
	Contains(t, w.sh("for twice in 1 2; do cat atoms.lock | atoms mount --lock /dev/stdin; done 2>&1"), "already mounted")
	w.killServer()
	w.want(id, files)
	w.wantErrno(numbered(1), syscall.EACCES)
}

func TestAMountWithABadLockFileLeavesNothing(t *testing.T) {
	w := newWorld(t)
	Files{"atoms.lock": "format = "}.Write(t, w.home)
	root := w.home + "/new"
	for _, flags := range [][]string{{"--lock", "atoms.lock"}, {"--lock", ""}, {"--lock", "atoms.lock", "--foreground"}} {
		Contains(t, w.expect(4, append([]string{"mount", root}, flags...)...).stderr, "lock")
	}
	Equal(t, "root and log", w.sh("ls -d new .atoms/log 2>/dev/null || true"), "")
	for _, process := range Must(filepath.Glob("/proc/[0-9]*/cmdline")) {
		if args, _ := os.ReadFile(process); strings.Contains(string(args), root) {
			t.Errorf("%q is still running", args)
		}
	}
}
