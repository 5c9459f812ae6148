//go:build linux

package integration

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/atomcache/atomcache"
	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// latestRelease is the commit whose running mount must serve new commands, and be upgraded by a reload.
const latestRelease = "a3049d1"

// mountWithLatestRelease builds that commit's program, and returns its path.
func (w *world) mountWithLatestRelease(flags ...string) string {
	needFUSE(w.t)
	needProgram(w.t, "git")
	need(w.t, exec.Command("git", "cat-file", "-e", latestRelease).Run() == nil, "the repository's history")
	source, program := w.t.TempDir(), w.home+"/released"
	inBuildEnvironment(w.t, "..", "git archive "+latestRelease+" | tar -xC "+source+"; cd "+source+
		"; go build -trimpath -buildvcs=false -o "+program+" ./cmd/atoms")
	w.check(0, w.start(program, append([]string{"mount"}, flags...)...))
	return program
}

func TestNewCommandsWorkWithTheLatestReleasesServer(t *testing.T) {
	w := newWorld(t)
	released := w.mountWithLatestRelease()
	const hello = "example-atoms/guide/hello"
	Equal(t, "an alias", w.expect(0, "cache", "fetch", hello+"@0").stdout, w.path(hello+"@0.9.0")+"\n")
	Equal(t, "a class's pins", strings.Count(w.expect(0, "cache", "lock", "example-atoms/guide").stdout, "[[atom]]"), 4)
	Contains(t, w.expect(0, "status").stdout, "mounted since")

	w.publish(id, atom.Draft, "old")
	w.expect(0, "cache", "lock", "-o", "atoms.lock", id)
	newer := w.publish(id, atom.Draft, "new")
	Contains(t, w.expect(0, "cache", "lock", "--update", "atoms.lock").stdout, "updated")
	Equal(t, "through the library", Must(readAtom(w.library(atomcache.Options{Lock: w.home + "/atoms.lock"}), id)), newer)
	Equal(t, "a job", w.forJobs().job("cat "+w.path(id, "a.txt"), "--lock", "atoms.lock").wait(), result{stdout: "new"})
	w.expect(0, "add", "example-atoms/json-schema/line@1") // The release must read the keys that this writes.
	w.expect(0, "check")
	w.unmount()

	w.check(0, w.start(released, "mount", "--lock", "atoms.lock"))
	Contains(t, w.expect(0, "mount", "--lock", "atoms.lock").stdout, "already mounted")
	w.expect(0, "cache", "fetch", "--lock", "atoms.lock")
}

func TestAnUpdateWithNothingNewLeavesTheLatestReleasesLockFileAlone(t *testing.T) {
	w := newWorld(t)
	released := w.mountWithLatestRelease()
	w.publish(id, atom.Draft, "x")
	w.check(0, w.start(released, "cache", "lock", "-o", "atoms.lock", id))
	before := w.lockText()
	w.expect(0, "cache", "lock", "--update", "atoms.lock")
	w.expect(0, "update")
	Equal(t, "the lock file", w.lockText(), before)
	w.expect(0, "add", id)
	Contains(t, w.lockText(), "source = ")
}

func TestAProjectsCommandsTakeNoPinFromTheLatestReleasesMount(t *testing.T) {
	w := newWorld(t)
	pinned := w.publish(id, atom.Draft, "pinned")
	w.expect(0, "cache", "lock", "-o", "atoms.lock", id)
	program := w.mountWithLatestRelease("--lock", "atoms.lock")
	w.publish(id, atom.Draft, "newer")
	for _, command := range [][]string{{"add", "--lock", "other.lock", id}, {"update"}, {"check"}, {"vendor", "atoms"}} {
		Contains(t, w.expect(4, command...).stderr, "atoms reload")
	}
	w.expect(0, "search", "hello")
	w.want(id, pinned)

	Check(t, os.Remove(program))
	Check(t, os.Symlink(binary, program))
	w.expect(0, "reload")
	w.expect(0, "add", "--lock", "other.lock", id)
	w.want(id, pinned)
}

func TestAReloadUpgradesTheLatestReleasesMountUnderReaders(t *testing.T) {
	w := newWorld(t)
	program := w.mountWithLatestRelease()
	draft, published := w.publish(id, atom.Draft, Filler("old", 1<<20)), w.publish(numbered(1), atom.Published, "x")
	open := openFiles{"a.txt": Must(os.Open(w.path(id, "a.txt")))}
	defer open.Close()
	replaced, purged := w.publish(numbered(2), atom.Draft, Filler("2", 1<<20)), w.publish(numbered(3), atom.Published, Filler("3", 1<<20))
	departed := openFiles{"replaced": Must(os.Open(w.path(numbered(2), "a.txt"))), "purged": Must(os.Open(w.path(numbered(3), "a.txt")))}
	defer departed.Close()
	w.expect(0, "status") // waits for commits
	w.publish(numbered(2), atom.Draft, "new")
	w.origin.Publish(numbered(3), nil)
	w.expect(0, "cache", "fetch", "--refresh", numbered(2))
	w.expect(0, "cache", "purge", numbered(3))

	Check(t, os.Remove(program))
	Check(t, os.Symlink(binary, program))
	reload := w.start(binary, "reload")
	for range 2000 {
		w.want(numbered(1), published)
	}
	w.check(0, reload)
	server := Must(os.Readlink(fmt.Sprintf("/proc/%d/exe", w.mount().PID)))
	Equal(t, "the server", server, binary)

	newer := w.publish(id, atom.Draft, "new")
	w.expect(0, "cache", "fetch", "--refresh", id)
	w.want(id, newer)
	Equal(t, "a file that was opened before the upgrade", Must(open.Read()), draft.Without(atom.ManifestName))
	Equal(t, "files that had left the root by then", Must(departed.Read()), Files{"replaced": replaced["a.txt"], "purged": purged["a.txt"]})
}
