//go:build linux

package integration

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache"
	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// The tests in this file are of what a job is promised in each of the three ways to run it.

const withNamespaces, withoutNamespaces, withoutFUSE = "namespaces", "no namespaces", "no FUSE"

// inEachWay runs test on three machines. Its world has no FUSE only once it calls restrict, so that it can mount first.
func inEachWay(t *testing.T, test func(t *testing.T, way string, restrict func())) {
	if !whereNamespacesAreRefused(t) {
		return
	}
	for _, way := range []string{withNamespaces, withoutNamespaces, withoutFUSE} {
		t.Run(way, func(t *testing.T) {
			limit := map[bool]string{true: "1000", false: "0"}[way == withNamespaces]
			for _, kind := range []string{"user", "mnt"} {
				Check(t, os.WriteFile("/proc/sys/user/max_"+kind+"_namespaces", []byte(limit), 0))
			}
			test(t, way, func() {
				if socket := t.TempDir() + "/socket"; way == withoutFUSE { // Not even root can open one.
					Check(t, unix.Mknod(socket, unix.S_IFSOCK|0o666, 0))
					bind(t, socket, "/dev/fuse")
				}
			})
		})
	}
}

// wantWay checks that a job's warnings are those of the way that the test means to try.
func wantWay(t *testing.T, way, stderr string) {
	t.Helper()
	Equal(t, "the way: "+stderr, []bool{strings.Contains(stderr, "no mount namespace"), strings.Contains(stderr, "plain files")},
		[]bool{way == withoutNamespaces, way == withoutFUSE})
}

const makefile = `program: main.c
	@gcc -MD -I$(ATOMS_ROOT)/` + catalog + `/kind -o $@ main.c && echo built
-include program.d
`

func TestMakeRebuildsWhenAPinChangesAndOnlyThen(t *testing.T) {
	inEachWay(t, func(t *testing.T, way string, restrict func()) {
		needProgram(t, "make")
		needProgram(t, "gcc")
		w := jobWorld(t)
		restrict()
		header := func(id string, lifecycle atom.Lifecycle, text string) {
			w.origin.Publish(id, Atom(id, lifecycle, Files{"a.h": text + "\n"}))
		}
		const older, newer = catalog + "/kind/lib@1.0.0", catalog + "/kind/lib@1.1.0"
		header(id, atom.Draft, `#define DRAFT "one"`)
		header(older, atom.Published, `#define LIB "1.0"`)
		header(newer, atom.Published, `#define LIB "1.1"`)
		w.publish(numbered(1), atom.Published, "unused")
		Files{"Makefile": makefile, "main.c": "#include <stdio.h>\n#include \"slug@1.0.0/a.h\"\n#include \"lib@1/a.h\"\n" +
			"int main(void) { puts(DRAFT \" \" LIB); }\n"}.Write(t, w.home)
		user := w.handTo(ownerUID)
		build := func(step, flags, want string) {
			t.Helper()
			r := user.check(0, user.shell("atoms run "+flags+" -- make -s; ./program"))
			Equal(t, step, r.stdout, want+"\n")
			wantWay(t, way, r.stderr)
		}

		user.sh("atoms cache lock -o atoms.lock " + id + " " + older + "; cp -p atoms.lock first.lock")
		build("the first build", "--locked", "built\none 1.0")
		build("the second", "--locked", "one 1.0")
		header(id, atom.Draft, `#define DRAFT "two"`)
		user.sh("atoms update " + id)
		build("after an update", "--locked", "built\ntwo 1.0")
		build("and again", "--locked", "two 1.0")
		user.sh("cp -p first.lock atoms.lock")
		build("after going back", "--locked", "built\none 1.0")
		user.sh("atoms add " + numbered(1))
		build("with a pin that it does not use", "--locked", "one 1.0")

		user.sh("cp first.lock both.lock; atoms add --lock both.lock " + newer)
		build("after the alias has moved", "--lock both.lock", "built\none 1.1")
		build("after it has moved back to a pin that stayed", "--lock first.lock", "built\none 1.0")
		fromOutside := func(step, lock, want string) {
			t.Helper()
			Equal(t, step, user.sh("cp "+lock+" atoms.lock; mkdir -p outside/.git; cd outside; "+
				"atoms run --lock ~/atoms.lock -- make -s -C ~ 2>/dev/null; ~/program"), want+"\n")
		}
		if way == withNamespaces { // Otherwise the compiler has noted another path.
			fromOutside("from another folder", "both.lock", "built\none 1.1")
			build("back inside", "--lock first.lock", "built\none 1.0")
			fromOutside("outside again", "both.lock", "built\none 1.1")
			build("and inside", "--lock first.lock", "built\none 1.0")
		}
		if way != withoutFUSE {
			user.sh("atoms cache fetch --refresh " + id)
			Files{"main.c": "#include <stdio.h>\n#include \"slug@1.0.0/a.h\"\nint main(void) { puts(DRAFT); }\n"}.Write(t, w.home)
			build("with one header", "--lock first.lock", "built\none")
			build("without pins", "--write-lock written.lock", "built\ntwo")
			build("under the lock file that this wrote", "--lock written.lock", "two")
			build("pinned again", "--lock first.lock", "built\none")
		}
		w.awaitNothingLeft()
	})
}

func TestVendorDatesTheNewTargetOfAnAlias(t *testing.T) {
	w := newWorld(t)
	const newer = catalog + "/kind/slug@1.1.0"
	w.publish(id, atom.Published, "old")
	w.publish(newer, atom.Published, "new")
	w.sh("atoms cache lock -o old.lock " + id + "; atoms cache lock -o atoms.lock " + id + " " + newer + "; atoms vendor v")
	w.sh("find v -type f -exec touch -d 2001-01-01 {} +; touch -d 2002-01-01 output; atoms vendor --lock old.lock v")
	Equal(t, "newer than the output", w.sh("find v/"+catalog+"/kind/slug@1/ -name a.txt -newer output -exec cat {} +"), "old")
}

func TestAReadOnlyHomeCostsNeitherTheMountNorABuild(t *testing.T) {
	inEachWay(t, func(t *testing.T, way string, restrict func()) {
		w := jobWorld(t)
		w.publish(id, atom.Draft, "text")
		w.sh("atoms cache lock --cache-dir elsewhere -o atoms.lock " + id + "; touch not-a-program")
		if restrict(); way == withNamespaces {
			bind(t, w.home+"/not-a-program", needProgram(t, "fusermount3"))
		}
		user := w.handTo(ownerUID)
		const job = "HOME=/ atoms run --config .atoms/config.toml --locked -- sh -c 'cd $ATOMS_ROOT; stat -f -c %t .; pwd; stat -c %y " + id + "/a.txt'"
		first := user.sh(job)
		Equal(t, "it is FUSE", strings.HasPrefix(first, fmt.Sprintf("%x", unix.FUSE_SUPER_MAGIC)), way != withoutFUSE)
		Equal(t, "the path and the date in the second job", user.sh(job), first)
	})
}

func init() {
	roles["read-pinned"] = func(args []string) error {
		cache, err := atomcache.Open(context.Background(), atomcache.Options{Lock: args[0]})
		if err != nil {
			return err
		}
		defer cache.Close()
		data, err := fs.ReadFile(cache, args[1])
		fmt.Print(string(data))
		return err
	}
}

func TestAJobKeepsToItsPinsWherePathsAreNotUTF8(t *testing.T) {
	inEachWay(t, func(t *testing.T, way string, restrict func()) {
		w := jobWorld(t, alwaysExpired)
		const root, inLatin1 = "caf\xe9/root", "export ATOMS_ROOT=caf\xe9/root TMPDIR=$PWD/caf\xe9/tmp; "
		w.publish(id, atom.Draft, "pinned")
		w.sh(inLatin1 + "mkdir -p $TMPDIR caf\ufffd/root; atoms add " + id)
		w.publish(id, atom.Draft, "other")
		w.sh(inLatin1 + "atoms cache fetch " + id)
		Contains(t, w.expect(4, "mount", root).stderr, "not UTF-8")
		restrict()
		job := w.check(0, w.shell(inLatin1+"atoms run --locked sh -c 'cat $ATOMS_ROOT/"+id+"/a.txt; atoms cache fetch "+id+" >&2'; ls -A $TMPDIR"))
		Equal(t, "read, and left behind", job.stdout, "pinned")
		wantWay(t, way, job.stderr)
	})
}

func TestATMPDIRThatGivesFoldersToAnotherUserIsRefusedAndLeftEmpty(t *testing.T) {
	inEachWay(t, func(t *testing.T, way string, restrict func()) {
		needProgram(t, "fuse-overlayfs")
		w := jobWorld(t)
		w.publish(id, atom.Draft, "pinned")
		w.sh("atoms add " + id + "; mkdir lower upper work")
		w.sh("fuse-overlayfs -o lowerdir=lower,upperdir=upper,workdir=work,squash_to_uid=7 tmp >/dev/null 2>&1")
		t.Cleanup(func() { Check(t, syscall.Unmount(w.home+"/tmp", syscall.MNT_DETACH)) })
		restrict()
		if way == withNamespaces { // It needs no temporary folder.
			w.expect(0, "run", "--locked", "true")
		} else {
			Contains(t, w.expect(125, "run", "--locked", "true").stderr, "gives new folders to another user; set TMPDIR")
		}
		Equal(t, "left behind", w.sh("ls -A tmp"), "")
	})
}

func TestAllThatAJobStartsKeepsToItsPins(t *testing.T) {
	inEachWay(t, func(t *testing.T, way string, restrict func()) {
		needProgram(t, "setpriv")
		w := jobWorld(t, alwaysExpired)
		restrict()
		w.publish(id, atom.Draft, "pinned")
		w.publish(numbered(1), atom.Published, "unpinned")
		w.sh("atoms cache lock -o atoms.lock " + id)
		w.publish(id, atom.Draft, "other")
		const read = " cat $ATOMS_ROOT/" + id + "/a.txt"
		Equal(t, "root's command as another user", w.check(0, w.job("setpriv --reuid 65534"+read, "--locked")).stdout, "pinned")

		user := w.handTo(ownerUID)
		library := roleVariable + "=read-pinned " + filepath.Dir(binary) + "/helper "
		scripts := []string{
			"cat $(atoms cache fetch " + id + ")/a.txt",
			"atoms cache fetch --refresh " + id + " >/dev/null || true;" + read,
			"atoms cache prune >/dev/null; atoms run" + read,
			"if atoms cache fetch " + numbered(1) + " || atoms run cat $ATOMS_ROOT/" + numbered(1) + "/a.txt; then exit 1; fi;" + read,
			library + "'' " + id + "/a.txt",
			library + "atoms.lock " + catalog + "/kind/slug@1/a.txt",
			"atoms run --locked sh -c '" + read + "'",
		}
		if way == withNamespaces {
			scripts = append(scripts, "unshare -r atoms run sh -c 'cat $ATOMS_ROOT/"+numbered(1)+"/a.txt ||"+read+"'")
		}
		for _, script := range scripts {
			w.publish(id, atom.Draft, "pinned")
			user.expect(0, "cache", "fetch", "--lock", "atoms.lock")
			w.publish(id, atom.Draft, "other")
			r := user.check(0, user.job(script, "--locked"))
			Equal(t, script, r.stdout, "pinned")
			wantWay(t, way, r.stderr)
		}
		w.awaitNothingLeft()
	})
}

func TestAJobNeverSucceedsOnOtherBytes(t *testing.T) {
	inEachWay(t, func(t *testing.T, way string, restrict func()) {
		w := jobWorld(t)
		restrict()
		w.publish(id, atom.Draft, "pinned")
		w.sh("atoms cache lock -o atoms.lock " + id)
		user := w.handTo(ownerUID)
		const file = "$ATOMS_ROOT/" + id + "/a.txt"
		date := func() string { return user.check(0, user.job("stat -c %y "+file, "--locked")).stdout }
		before := date()
		job := user.job("cat "+file+"; echo $ATOMS_ROOT >ready; await go; cat "+file, "--locked")
		root := w.awaitFile("ready")
		if way == withoutNamespaces {
			user.sh("fusermount3 -uz " + root)
		}
		user.sh(fmt.Sprintf("rm -rf %s; mkdir -p %[1]s/%s; printf other >%[1]s/%[2]s/a.txt; touch go", root, id))
		r := user.check(125, job)
		Equal(t, "what it read", r.stdout, "pinnedother")
		Contains(t, r.stderr, "may have read other bytes")

		user.sh("rm -rf " + w.root)
		Equal(t, "the next build is left with that output", date() == before, false)
		w.awaitNothingLeft()
	})
}

func TestAJobOnPlainFilesMayAddFilesButNotLoseThem(t *testing.T) {
	inEachWay(t, func(t *testing.T, way string, restrict func()) {
		if way != withoutFUSE {
			return
		}
		w := jobWorld(t)
		restrict()
		w.publish(id, atom.Draft, "pinned")
		w.expect(0, "add", id)
		w.check(0, w.job("cd $ATOMS_ROOT/"+id+"; mkdir __pycache__; touch __pycache__/a.pyc", "--locked"))
		w.check(125, w.job("rm -r $ATOMS_ROOT/"+id, "--locked"))

		first := w.job("echo $ATOMS_ROOT >first; await go", "--locked")
		w.awaitFile("first")
		w.sh("rm -rf tmp/*")
		second := w.job("echo $ATOMS_ROOT >second; await more; cat $ATOMS_ROOT/"+id+"/a.txt", "--locked")
		Equal(t, "the second job's root", w.awaitFile("second"), w.awaitFile("first"))
		w.touch("go")
		w.check(125, first)
		w.touch("more")
		Equal(t, "what the second read", w.check(0, second).stdout, "pinned")
	})
}

func TestAJobHearsEachWarningOnce(t *testing.T) {
	inEachWay(t, func(t *testing.T, way string, restrict func()) {
		w := jobWorld(t, noRetries)
		restrict()
		w.publish(id, atom.Deprecated, "x")
		w.publish(numbered(1), atom.Draft, "x")
		w.sh("atoms cache lock -o pins " + id + " " + numbered(1))
		const read = "cd $ATOMS_ROOT/" + catalog + "/kind; for _ in 1 2; do cat slug@1.0.0/a.txt n1@1.0.0/a.txt n1@1/a.txt; sleep $1; done"
		count := func(stderr string, parts ...string) (counts []int) {
			for _, part := range parts {
				counts = append(counts, strings.Count(stderr, part))
			}
			return counts
		}
		pinned := w.check(0, w.job("set 0; "+read, "--lock", "pins")).stderr
		Equal(t, pinned, count(pinned, id+": the atom is deprecated", numbered(1)), []int{1, 0})
		Equal(t, "--quiet", w.check(0, w.job("set 0; "+read, "--lock", "pins", "--quiet")).stderr, "")
		if way != withoutFUSE {
			w.age(2 * time.Hour)
			w.origin.Break(Down)
			outage := w.check(0, w.job("set 1.1; "+read)).stderr // The kernel asks again after a second.
			Equal(t, outage, count(outage, "deprecated", "stale draft", "n1@1 is taken from what is cached", "warning:"),
				[]int{1, 1, 1, map[string]int{withNamespaces: 3, withoutNamespaces: 4}[way]})
		}
	})
}

func TestAJobsFolderIsNotAnotherUsersAndOutlastsNoJob(t *testing.T) {
	inEachWay(t, func(t *testing.T, way string, restrict func()) {
		if way == withNamespaces {
			return
		}
		w := jobWorld(t)
		restrict()
		w.publish(id, atom.Draft, "text")
		w.sh("atoms cache lock -o atoms.lock " + id + "; chmod 1777 tmp")
		user := w.handTo(ownerUID)
		const script = "echo $ATOMS_ROOT; cat $ATOMS_ROOT/" + id + "/a.txt"
		first := user.job("echo $ATOMS_ROOT $PPID >ready; await never", "--locked")
		var root string
		var launcher int
		Must(fmt.Sscan(w.awaitFile("ready"), &root, &launcher))
		Contains(t, w.as(guestUID).shell("ls "+root).wait().stderr, "Permission denied")
		beside := user.check(0, user.job(script, "--locked")).stdout
		Equal(t, "a job beside it has the same folder", strings.Contains(beside, root), false)

		for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
			Check(t, syscall.Kill(launcher, signal))
			Check(t, first.Process.Signal(signal))
		}
		first.wait()
		Eventually(t, "the launcher ends", func() bool { return !alive(launcher) })
		Equal(t, "after both of a job's processes were killed", user.check(0, user.job(script, "--locked")).stdout, root+"\ntext")
		w.awaitNothingLeft()

		w.as(guestUID).sh("mkdir -m 777 " + filepath.Dir(root))
		Equal(t, "where another user has taken the name", user.check(0, user.job(script, "--locked")).stdout, beside)
	})
}

func TestFortyJobsShareARootThroughRefreshPruneEvictionAndReload(t *testing.T) {
	inEachWay(t, func(t *testing.T, way string, restrict func()) {
		const jobs, versions, size = 40, 8, 300 << 10
		w := jobWorld(t)
		repository := NewRepository(t)
		w.configure(fmt.Sprint("cache.max_size = ", 3*size), "network.timeout_seconds = 300",
			"[[source]]\ncatalog = '"+catalog+"'\nurl = 'git+file://"+repository.Dir+"'")
		commit := func(version int) string {
			text := Filler(fmt.Sprint("version ", version), size)
			repository.Commit(Simple(id, atom.Draft, text).In(id).And(Simple(numbered(1), atom.Draft, "other "+text).In(numbered(1))))
			return text
		}
		for version := range versions {
			Files{fmt.Sprint("want", version): commit(version)}.Write(t, w.home)
			w.sh(fmt.Sprintf("atoms cache lock --cache-dir elsewhere%d -o lock%[1]d %s", version, id))
		}
		w.mount()
		restrict()
		var running []*process
		for i := range jobs {
			script := fmt.Sprintf(`for round in 0 1 2; do cmp $ATOMS_ROOT/%s/a.txt want%d; echo >read$round.%d; read -r _ <>gate$round.%[3]d; done
				cmp $ATOMS_ROOT/%[1]s/a.txt want%[2]d`, id, i%versions, i)
			for round := range 3 {
				Check(t, unix.Mkfifo(fmt.Sprintf("%s/gate%d.%d", w.home, round, i), 0o600))
			}
			running = append(running, w.job(script, "--lock", fmt.Sprint("lock", i%versions)))
		}
		churn := func(version int) {
			commit(version)
			w.sh("atoms cache fetch --refresh " + id + "; atoms cache fetch --refresh " + numbered(1) + "; atoms cache prune")
		}
		evictions := 0
		for round := range 3 {
			churn(versions + round) // The jobs are starting or reading meanwhile.
			evictions += int(w.report(0, "status").Evictions)
			w.reload()
			for i := range jobs {
				w.awaitFile(fmt.Sprintf("read%d.%d", round, i))
			}
			churn(2*versions + round)
			evictions += int(w.report(0, "status").Evictions)
			w.sh(fmt.Sprintf("for gate in gate%d.*; do echo >$gate; done", round))
		}
		for _, job := range running {
			wantWay(t, way, w.check(0, job).stderr)
		}
		Equal(t, "some atoms were evicted", evictions > 0, true)
		w.unmount()
		w.awaitNothingLeft()
		w.sh("atoms cache verify; atoms cache prune")
		Equal(t, "pinned content that is left", w.sh("find .atoms/cache/.state -path '*/content/*'"), "")
	})
}

// At some limit, the mount's descriptors no longer fit. Which one that is varies.
func TestAJobWithFewDescriptorsEnds(t *testing.T) {
	w := jobWorld(t)
	w.publish(id, atom.Draft, "text")
	w.expect(0, "add", id)
	for limit := 14; limit < 32; limit++ {
		job := w.shell(fmt.Sprintf("ulimit -n %d; exec atoms run --locked sh -c 'cat $ATOMS_ROOT/%s/a.txt'", limit, id)).wait()
		Equal(t, fmt.Sprint(limit, ": read, or told the cause: ", job.stderr), job.stdout == "text" || strings.Contains(job.stderr, "too many open files"), true)
	}
}
