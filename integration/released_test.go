//go:build linux

package integration

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/atomcache/atomcache"
	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/atomtest"
)

// firstRelease is the commit whose running server every later command must work with.
const firstRelease = "d94ee10"

// mountWithFirstRelease builds that commit's program, and returns its path.
func (w *world) mountWithFirstRelease() string {
	needFUSE(w.t)
	needProgram(w.t, "git")
	need(w.t, exec.Command("git", "cat-file", "-e", firstRelease).Run() == nil, "the repository's history")
	source, program := w.t.TempDir(), w.home+"/released"
	inBuildEnvironment(w.t, "..", "git archive "+firstRelease+" | tar -xC "+source+"; cd "+source+
		"; go build -trimpath -buildvcs=false -o "+program+" ./cmd/atoms")
	w.check(0, w.start(program, "mount"))
	return program
}

func TestNewCommandsWorkWithTheFirstReleasesServer(t *testing.T) {
	w := newWorld(t)
	released := w.mountWithFirstRelease()
	const hello = "example-atoms/guide/hello"
	Equal(t, "an alias", w.expect(0, "cache", "fetch", hello+"@0").stdout, w.path(hello+"@0.9.0")+"\n")
	Contains(t, w.expect(0, "cache", "inspect", hello).stdout, hello+"@0.9.0")
	Contains(t, w.expect(1, "cache", "fetch", hello+"@0.1").stderr, "no such atom")
	Equal(t, "a slug's versions", len(w.report(0, "cache", "list", "--remote", hello).Atoms), 5)
	Equal(t, "a class's pins", strings.Count(w.expect(0, "cache", "lock", "example-atoms/guide").stdout, "[[atom]]"), 4)
	Contains(t, w.expect(0, "status").stdout, "mounted since")

	w.publish(id, atom.Draft, "old")
	w.expect(0, "cache", "lock", "-o", "atoms.lock", id)
	newer := w.publish(id, atom.Draft, "new")
	Contains(t, w.expect(0, "cache", "lock", "--update", "atoms.lock").stdout, "updated")
	Equal(t, "through the library", Must(readAtom(w.library(atomcache.Options{Lock: w.home + "/atoms.lock"}), id)), newer)
	Equal(t, "a job", w.forJobs().job("cat "+w.path(id, "a.txt"), "--lock", "atoms.lock").wait(), result{stdout: "new"})
	Contains(t, w.expect(4, "reload").stderr, "mount again")
	w.configure(noRetries, sourceAt(w.origin.URL))
	Contains(t, w.expect(0, "cache", "list").stderr, "differs from yours", "atoms reload")
	w.unmount()

	// Lock files sort by SemVer now, which must not make one look like another to that server.
	var versions []string
	for _, version := range []string{"1.2.0", "1.10.0"} {
		versions = append(versions, catalog+"/kind/slug@"+version)
		w.publish(versions[len(versions)-1], atom.Published, version)
	}
	w.expect(0, append([]string{"cache", "lock", "-o", "atoms.lock"}, versions...)...)
	w.check(0, w.start(released, "mount", "--lock", "atoms.lock"))
	Contains(t, w.expect(0, "mount", "--lock", "atoms.lock").stdout, "already mounted")
	w.expect(0, "cache", "fetch", "--lock", "atoms.lock")
}
