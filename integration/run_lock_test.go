//go:build linux

package integration

import (
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// pinned lists the atoms in atoms.lock.
func (w *world) pinned() (ids []string) {
	for _, id := range Must(ops.ReadPins(w.home + "/atoms.lock")).Lock().IDs() {
		ids = append(ids, id.String())
	}
	return ids
}

func TestWriteLockPinsWhatTheCommandUsed(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		w.forJobs()
		for i := range 4 {
			w.publish(numbered(i), atom.Draft, "one")
		}
		w.expect(0, "cache", "fetch", numbered(0), numbered(1))
		build := "cat " + w.path(numbered(1), "a.txt") + " " + w.path(numbered(2), "a.txt") +
			"; readlink $ATOMS_ROOT/example-atoms/guide/hello@1; ls " + w.path(numbered(9)) + " 2>/dev/null || true"
		Equal(t, "the job", w.job(build, "--write-lock", "atoms.lock").wait(), result{stdout: "oneonehello@1.0.0\n"})
		used := []string{"example-atoms/guide/hello@1.0.0", numbered(1), numbered(2)}
		Equal(t, "pins", w.pinned(), used)

		w.check(3, w.job("cat "+w.path(numbered(3), "a.txt")+"; exit 3", "--write-lock", "atoms.lock"))
		Equal(t, "pins after a failure", w.pinned(), used)
		Contains(t, w.check(1, w.job("cat "+w.path(numbered(0), "a.txt"), "--lock", "atoms.lock")).stderr,
			"Permission denied", numbered(0)+": not in the lock file")

		w.publish(numbered(1), atom.Draft, "two")
		Contains(t, w.check(0, w.job(build, "--write-lock", "stale.lock")).stderr, numbered(1)+": pinned as it was read")
		w.expect(0, "cache", "fetch", "--refresh", numbered(1))
		Equal(t, "under the lock file", w.job(build, "--lock", "atoms.lock").wait(), result{stdout: "oneonehello@1.0.0\n"})

		w.check(0, w.job("cat "+w.path(numbered(2), "a.txt"), "--lock", "atoms.lock", "--write-lock", "atoms.lock"))
		Equal(t, "pins that were only fetched ahead are dropped", w.pinned(), []string{numbered(2)})
	})
}

func TestTwoJobsEachReadTheirOwnVersionOfADraft(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		w.forJobs()
		publish := func(text string) {
			w.origin.Publish(id, Atom(id, atom.Draft, Files{"a.txt": text, "large": text + Filler("x", 1<<20)}))
		}
		script := func(name string) string {
			return `cd ` + w.path(id) + `; cat a.txt; echo > ~/` + name + `; await go; head -c3 large; cat $PWD/a.txt`
		}
		publish("one")
		w.expect(0, "cache", "lock", "-o", "one.lock", id)
		first := w.job(script("first"), "--lock", "one.lock")
		w.awaitFile("first")
		w.awaitCopies(1)

		publish("two")
		w.expect(0, "cache", "lock", "--cache-dir", "elsewhere", "-o", "two.lock", id)
		second := w.job(script("second"), "--lock", "two.lock")
		w.awaitFile("second")
		w.awaitCopies(2)
		Equal(t, "the user's own view", w.sh("cat "+w.path(id, "a.txt")), "one")

		publish("new")
		w.expect(0, "cache", "fetch", "--refresh", id)
		w.touch("go")
		Equal(t, "the first job", first.wait(), result{stdout: "oneoneone"})
		Equal(t, "the second job", second.wait(), result{stdout: "twotwotwo"})
		Equal(t, "a later job", w.job(script("third"), "--lock", "one.lock", "--offline").wait(), result{stdout: "oneoneone"})
		Equal(t, "the user's own view", w.sh("cat "+w.path(id, "a.txt")), "new")
	})
}

// awaitCopies waits for jobs to have saved so many pinned drafts.
func (w *world) awaitCopies(count int) {
	w.t.Helper()
	Eventually(w.t, "the pinned drafts are saved", func() bool {
		root := os.DirFS(w.root)
		if w.beneath != nil {
			root = w.beneath.FS()
		}
		return len(Must(fs.Glob(root, ".state/pins/*/*/*/*.json"))) == count
	})
}

func TestPinsAreFetchedBeforeTheyAreNamed(t *testing.T) {
	w := jobWorld(t)
	var ids []string
	for i := range 40 {
		ids = append(ids, numbered(i))
		w.publish(numbered(i), atom.Published, "x")
	}
	w.expect(0, append([]string{"cache", "lock", "--cache-dir", "elsewhere", "-o", "atoms.lock"}, ids...)...)
	before := w.origin.Count("/kind/")
	allArrived := func(times int) func() bool {
		return func() bool { return w.origin.Count("/kind/") == before+times*2*len(ids) }
	}
	job := w.job("await go; cat $ATOMS_ROOT/"+catalog+"/kind/*/a.txt | wc -c", "--lock", "atoms.lock", "--cache-dir", "job")
	Eventually(t, "the job's pins are asked for", allArrived(1))
	w.touch("go")
	Equal(t, "the job", job.wait(), result{stdout: "40\n"})

	w.mount("--lock", "atoms.lock")
	Eventually(t, "the mount's pins are asked for", allArrived(2))
	Equal(t, "read", w.sh("cat "+w.path(catalog)+"/kind/*/a.txt | wc -c"), "40\n")
	Equal(t, "no file was asked for twice, and none was guessed", allArrived(2)(), true)
}

func TestUnderALockFileListingsShowOnlyThePins(t *testing.T) {
	w := jobWorld(t)
	w.expect(0, "cache", "fetch", "example-atoms")
	w.expect(0, "cache", "lock", "-o", "atoms.lock", "example-atoms/guide/hello@1.0.0")
	Equal(t, "listings", w.job("cd $ATOMS_ROOT/example-atoms; ls; ls guide", "--lock", "atoms.lock").wait(),
		result{stdout: "guide\nhello@1.0.0\n"})
}

func TestAnOldPinStaysWithItsJob(t *testing.T) {
	w := jobWorld(t)
	repository := NewRepository(t)
	w.configure("[[source]]\ncatalog = '" + catalog + "'\nurl = 'git+file://" + repository.Dir + "'")
	repository.Commit(Simple(id, atom.Draft, "old").In(id))
	w.expect(0, "cache", "lock", "--cache-dir", "elsewhere", "-o", "atoms.lock", id)
	repository.Commit(Simple(id, atom.Draft, "new").In(id))
	read := "cat " + w.path(id, "a.txt")
	for range 2 { // The second time, the job finds the content in the root.
		Equal(t, "pinned", w.job(read, "--lock", "atoms.lock", "--write-lock", "again.lock").wait(), result{stdout: "old"})
		Equal(t, "the pin, with its commit", w.sh("cat again.lock"), w.sh("cat atoms.lock"))
		Equal(t, "not pinned", w.job(read).wait().stdout, "new")
	}
}

func TestFetchingAheadKeepsWithinALowLimitOnOpenFiles(t *testing.T) {
	w := jobWorld(t)
	const atoms, size = 100, 300 << 10 // A file of this size is open while it arrives.
	var ids []string
	for i := range atoms {
		ids = append(ids, numbered(i))
		w.publish(ids[i], atom.Published, strings.Repeat("x", size))
	}
	w.expect(0, append([]string{"cache", "lock", "--cache-dir", "elsewhere", "-o", "atoms.lock"}, ids...)...)
	output := w.sh(`ulimit -n 128; atoms run -v --lock atoms.lock sh -c 'cat "$ATOMS_ROOT"/*/kind/*/a.txt' 2>log | wc -c`)
	Equal(t, "bytes", strings.TrimSpace(output), strconv.Itoa(atoms*size))
	Equal(t, "warnings", w.sh("grep WARN log || true"), "")
}

func TestWriteLockWarnsOfWhatAJobWithThatFileWouldNotGet(t *testing.T) {
	w := newWorld(t).forJobs()
	listed, retired := numbered(1), numbered(2)
	w.publish(id, atom.Draft, "one")
	w.publish(listed, atom.Published, "x")
	w.publish(retired, atom.Retired, "x")
	w.expect(0, "cache", "fetch", listed)
	read := "cat " + w.path(id, "a.txt")
	script := read + "; echo >read; ls -f " + path.Dir(w.path(listed)) + " >/dev/null; ! ls " + w.path(retired) + " " + w.path(numbered(3)) +
		"; await go; atoms cache fetch --refresh " + id + " >/dev/null; " + read
	job := w.job(script, "--write-lock", "atoms.lock")
	w.awaitFile("read")
	w.publish(id, atom.Draft, "two")
	w.touch("go")
	done := w.check(0, job)
	Equal(t, "what it read", done.stdout, "onetwo")
	Contains(t, done.stderr, id+": it changed while the command ran", retired+": the command was refused it", "did not look at, such as "+listed)
	Equal(t, "a warning of a name that does not exist", strings.Contains(done.stderr, numbered(3)+": the command"), false)
	w.wantPins(id)
	Equal(t, "the pinned version", w.check(0, w.job(read, "--locked")).stdout, "two")
}
