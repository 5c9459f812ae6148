//go:build linux

package integration

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/archive"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

const credentials = `grep -E '^(Uid|Gid|Cap...):' /proc/self/status`

func TestAJobNeedsNoPrivilegeAndGainsNone(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	openFUSEToAll(t, "")
	w := jobWorld(t)
	w.publish(id, atom.Published, "text")
	w.touch("not-a-program")
	bind(t, w.home+"/not-a-program", needProgram(t, "fusermount3"))
	read := "cat " + w.path(id, "a.txt")
	user := w.handTo(ownerUID)
	Equal(t, "an ordinary user", user.job(read+"; "+credentials).wait(), result{stdout: "text" + user.sh(credentials)})

	needProgram(t, "setpriv")
	const asInAContainer = "setpriv --bounding-set -sys_admin "
	Equal(t, "root without CAP_SYS_ADMIN", w.sh(asInAContainer+"atoms run "+credentials), w.sh(asInAContainer+credentials))
	Equal(t, "and it can still use another user's files", w.sh(asInAContainer+"atoms run "+read+" | tee written"), "text")
	Equal(t, "root's command as another user", w.sh("atoms run setpriv --reuid 65534 "+read), "text")
}

// hostAndRunner returns the owner of a root, and a user of jobs whose config names that root.
// That user's bare.toml names the root too, and no source.
func hostAndRunner(t *testing.T) (host, w *world) {
	openFUSEToAll(t, "")
	host = newWorld(t)
	w = worldOn(t, host.origin).forJobs()
	path := "cache.path = '" + host.root + "'"
	w.configure(path, sourceAt(host.origin.URL))
	Files{"bare.toml": path}.Write(t, w.home)
	return host, w
}

func TestAGuestVendorsAPinFromAnotherUsersMount(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	host.mount("--allow-other")
	host.want(id, host.publish(id, atom.Draft, "pinned"))
	w.expect(0, "cache", "lock", "-o", "atoms.lock", id)
	host.publish(id, atom.Draft, "newer")
	guest := w.handTo(guestUID)
	Equal(t, "the file", guest.sh("atoms vendor -q out >/dev/null; cat out/"+id+"/a.txt"), "pinned")
	Contains(t, guest.expect(1, "check").stdout, "unavailable")
}

func TestVendorReplacesAnAtomWholeThoughItCannotRemoveTheOldOne(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	w := newWorld(t)
	w.publish(id, atom.Draft, "old")
	user := w.handTo(guestUID)
	user.sh("atoms add " + id + " && atoms vendor out")
	Files{"__pycache__/roots.pyc": ""}.Write(t, w.home+"/out/"+id)
	w.publish(id, atom.Draft, "new")
	user.expect(0, "update")
	Contains(t, user.expect(0, "vendor", "out").stderr, "roots.pyc", "permission denied")
	Equal(t, "the file", user.sh("cat out/"+id+"/a.txt"), "new")

	Files{"__pycache__/roots.pyc": ""}.Write(t, w.home+"/out/"+id)
	user.expect(0, "remove", id)
	Contains(t, user.expect(0, "vendor", "out").stdout, "removed")
	Equal(t, "atoms and links", user.sh("find out -name 'slug@*'"), "")
	Contains(t, user.expect(1, "vendor", "--check", "out").stderr, "is no pinned atom; remove it")
}

func TestAJobOnAHostWithAnotherUsersMount(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	host.mount("--allow-other")
	host.want(id, host.publish(id, atom.Draft, "host's "))
	host.want(numbered(1), host.publish(numbered(1), atom.Published, "same "))
	host.publish(id, atom.Draft, "job's ")
	host.publish(numbered(2), atom.Published, "new")
	w.expect(0, "cache", "lock", "--cache-dir", "elsewhere", "-o", "atoms.lock", id, numbered(1), numbered(2))
	before, asked := host.expect(0, "cache", "list").stdout, host.origin.Count(numbered(1))

	guest := w.handTo(guestUID)
	read := "cd " + host.root + "; cat {" + strings.Join([]string{id, numbered(1), numbered(2)}, ",") + "}/a.txt"
	Equal(t, "the job", guest.job(read, "--lock", "atoms.lock").wait(), result{stdout: "job's same new"})
	Equal(t, "requests for what the host has", host.origin.Count(numbered(1)), asked)
	Equal(t, "the host's atoms", host.expect(0, "cache", "list").stdout, before)
	Equal(t, "the host's draft", host.sh("cat "+host.path(id, "a.txt")), "host's ")
	Equal(t, "the guest's own root", w.sh("cat "+w.path(numbered(2), "a.txt")), "new")

	// A runner's jobs may have neither a home nor the catalog's credentials.
	Equal(t, "with nothing of its own", guest.sh("HOME=/nonexistent atoms run --config bare.toml cat "+host.path(numbered(1), "a.txt")), "same ")
	w.awaitNothingLeft()
}

func TestAJobLeavesTheExpiredDraftsOfAnotherUsersMountAsTheyAre(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	older, newer := numbered(1), numbered(2)
	host.publish(older, atom.Draft, "pinned ")
	host.publish(newer, atom.Draft, "host's")
	host.expect(0, "cache", "fetch", older, newer)
	host.publish(newer, atom.Draft, "job's")
	w.expect(0, "cache", "lock", "--cache-dir", "elsewhere", "-o", "atoms.lock", older, newer)
	host.publish(older, atom.Draft, "moved on")
	host.age(2 * time.Hour)
	host.mount("--allow-other")
	stored := func() Files {
		files := Must(Read(host.beneath.FS()))
		maps.DeleteFunc(files, func(name, _ string) bool { return isLease(name) })
		return files
	}
	before, asked := stored(), host.origin.Count(older)

	read := "cd " + host.root + "; cat {" + older + "," + newer + "}/a.txt"
	guest := w.handTo(guestUID)
	Equal(t, "the job", guest.job(read, "--lock", "atoms.lock").wait(), result{stdout: "pinned job's"})
	Equal(t, "requests for what the host has", host.origin.Count(older), asked)

	// Where no source has what the job wants, the mount is the last mirror.
	host.publish(newer, atom.Draft, "moved on")
	guest.sh("rm -r ~/.atoms/cache")
	Contains(t, guest.check(1, guest.job("cat "+host.path(newer, "a.txt"), "--lock", "atoms.lock")).stderr, host.root+": not the pinned content")
	slug, _, _ := strings.Cut(newer, "@")
	unpinned := guest.check(0, guest.job("cat "+host.path(slug+"@latest", "a.txt"), "--config", "bare.toml"))
	Equal(t, "without a pin or a source", unpinned.stdout, "host's")
	Contains(t, unpinned.stderr, newer, "may be out of date")

	host.expect(0, "status") // It waits for commits.
	Equal(t, "the host's store", stored(), before)

}

func TestAnotherUsersExpiredDraftStaysExpiredInAJob(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	host.publish(id, atom.Draft, "old")
	host.expect(0, "cache", "fetch", id)
	host.age(2 * time.Hour)
	host.mount("--allow-other")
	Files{"strict.toml": "cache.path = '" + host.root + "'\ncache.stale_drafts = 'never'"}.Write(t, w.home)
	guest, read := w.handTo(guestUID), "cat "+host.path(id, "a.txt")

	Contains(t, guest.check(1, guest.job(read, "--config", "strict.toml")).stderr, "forbids stale drafts")
	lenient := guest.check(0, guest.job(read, "--config", "bare.toml"))
	Equal(t, "where stale drafts are allowed", lenient.stdout, "old")
	Contains(t, lenient.stderr, "may be out of date")

	// Now the guest's own root has the draft.
	guest.check(1, guest.job(read, "--config", "strict.toml"))
	again := guest.check(0, guest.job(read, "--config", "bare.toml"))
	Equal(t, "it is not taken again", []bool{again.stdout == "old", strings.Contains(again.stderr, "no source gave")}, []bool{true, false})
	Contains(t, again.stderr, "stale draft")
	host.publish(id, atom.Draft, "new")
	Equal(t, "with a source", guest.check(0, guest.job(read)).stdout, "new")
}

func TestAJobWithoutPinsTakesFromAnotherUsersRootOnlyWhatASourceGaveIt(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	placed, published := numbered(1), host.publish(id, atom.Published, "real")
	host.expect(0, "cache", "fetch", id)
	Files{"__pycache__/a.pyc": "stray"}.Write(t, host.path(id))

	refreshed := numbered(2)
	host.publish(refreshed, atom.Draft, "old")
	host.expect(0, "cache", "fetch", refreshed)
	Simple(refreshed, atom.Draft, "by another tool").Write(t, host.path(refreshed))

	backup := NewOrigin(t)
	proposed := backup.Publish(placed, Simple(placed, atom.Published, "proposed"))
	Files{"atoms.lock": string(verify.LockFile{ID(placed): {Files: proposed.Described()}}.Encode())}.Write(t, host.home)
	host.configure(sourceAt(host.origin.URL), mirrorAt(backup.URL, 1))
	host.expect(0, "cache", "fetch", "--lock", "atoms.lock")

	guest := w.handTo(guestUID)
	Equal(t, "files", strings.Fields(guest.check(0, guest.job("ls "+host.path(id), "--config", "bare.toml")).stdout), slices.Sorted(maps.Keys(published)))
	Equal(t, "a draft", guest.check(0, guest.job("cat "+host.path(refreshed, "a.txt"), "--config", "bare.toml")).stdout, "by another tool")
	guest.check(1, guest.job("cat "+host.path(placed, "a.txt"), "--config", "bare.toml"))
	host.mount("--allow-other")
	guest.check(1, guest.job("cat "+host.path(placed, "a.txt"), "--config", "bare.toml"))
}

func TestAGuestsPinIsReadByDigestAndNeverAsAnotherLockFilePlacedIt(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	backup := NewOrigin(t)
	honest, proposed := host.publish(id, atom.Draft, "x"), backup.Publish(id, Simple(id, atom.Deprecated, "x"))
	w.expect(0, "cache", "lock", "--cache-dir", "elsewhere", "-o", "honest.lock", id)
	Files{"proposed.lock": string(verify.LockFile{ID(id): {Files: proposed.Described()}}.Encode())}.Write(t, w.home)
	host.configure(sourceAt(host.origin.URL), mirrorAt(backup.URL, 1))
	host.mount("--allow-other")
	host.expect(0, "cache", "fetch", "--lock", w.home+"/proposed.lock")

	guest := w.handTo(guestUID)
	job := guest.check(0, guest.job("cat "+host.path(id, atom.ManifestName), "--lock", "honest.lock"))
	Equal(t, "the manifest of the honest pin", job.stdout, honest[atom.ManifestName])
	report := guest.report(0, "cache", "fetch", "--lock", "proposed.lock")
	Equal(t, "the other pin", guest.sh("cat "+report.Atoms[0].Path+"/"+atom.ManifestName), proposed[atom.ManifestName])
	Contains(t, strings.Join(report.Warnings, "\n"), "it is at the path printed")
}

func TestAGuestsPinFollowsTheRetirementOfARaisedVersion(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	plain := func(text string) {
		Files{"ATOMS.yml": "name: x", "atoms/kind/slug.yaml": text}.Write(t, host.home+"/plain")
	}
	plain("version: 1.0.0")
	host.configure(alwaysExpired, "cache.lifecycle_check_seconds = 0", fmt.Sprintf("[[source]]\ncatalog = %q\nurl = '~/plain'", catalog))
	host.expect(0, "add", "--lock", w.home+"/atoms.lock", id)
	host.mount("--allow-other")
	guest := w.handTo(guestUID)
	plain("version: 1.1.0")
	guest.expect(0, "cache", "fetch", "--lock", "atoms.lock")
	plain("version: 1.1.0\nlifecycle: retired")
	Contains(t, guest.expect(1, "cache", "fetch", "--lock", "atoms.lock").stderr, "retired")
}

func TestAJobMakesAnotherUsersMountFetchNothing(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	cached, onlyListed := numbered(1), numbered(2)
	host.publish(cached, atom.Published, "cached")
	host.publish(onlyListed, atom.Published, "listed")
	w.expect(0, "cache", "lock", "--cache-dir", "elsewhere", "-o", "atoms.lock", cached, onlyListed)
	host.expect(0, "cache", "fetch", cached)
	host.origin.Break(Down) // A mount lists what its lock file pins, cached or not.
	host.mount("--allow-other", "--lock", w.home+"/atoms.lock")
	host.awaitLog("could not be fetched ahead")
	host.origin.Break(nil)

	guest := w.handTo(guestUID)
	job := guest.check(1, guest.job("cd "+host.root+"; cat {"+cached+","+onlyListed+"}/a.txt", "--config", "bare.toml"))
	Equal(t, "read", job.stdout, "cached")
	Contains(t, job.stderr, "not cached")
	Equal(t, "the host has fetched it", host.stored(onlyListed), false)
}

func TestAJobOutlastsACrashOfAnotherUsersMount(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	host.publish(id, atom.Draft, strings.Repeat("x", 64<<20))
	host.expect(0, "cache", "fetch", id)
	server := host.mount("--allow-other").PID
	guest := w.handTo(guestUID)

	job := guest.job("wc -c <"+host.path(id, "a.txt")+"; echo >done", "--config", "bare.toml")
	Eventually(t, "the draft is on its way, or has arrived", func() bool {
		open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", job.Process.Pid))
		_, err := os.Stat(w.home + "/done")
		return err == nil || slices.ContainsFunc(open, func(descriptor string) bool {
			name, _ := os.Readlink(descriptor)
			return strings.HasSuffix(name, "@cached/a.txt")
		})
	})
	host.crashes = true
	Check(t, syscall.Kill(server, syscall.SIGKILL))
	Equal(t, "the draft's size", guest.check(0, job).stdout, fmt.Sprintln(64<<20))
}

func TestAJobTakesALargeDraftFromAMountThatItsUserKeepsBusy(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	host, w := hostAndRunner(t)
	host.configure("network.timeout_seconds = 600", sourceAt(host.origin.URL))
	host.publish(id, atom.Draft, strings.Repeat("x", archive.MaxSize+1))
	host.expect(0, "cache", "lock", "-o", w.home+"/atoms.lock", id)
	host.age(2 * time.Hour)
	host.mount("--allow-other")
	stall, release := Gate()
	defer release()
	host.origin.Break(stall)
	guest, asked := w.handTo(guestUID), host.origin.Count(id)
	const commandsPerGuest = 8
	for i := range commandsPerGuest {
		guest.start(binary, "cache", "fetch", numbered(i))
		Eventually(t, "the command is running", func() bool { return host.origin.Count(numbered(i)) > 0 })
	}

	size := guest.check(0, guest.shell("TMPDIR=/nonexistent atoms run --lock atoms.lock sh -c 'wc -c <"+host.path(id, "a.txt")+"'")).stdout
	Equal(t, "the draft's size", size, fmt.Sprintln(archive.MaxSize+1))
	Equal(t, "requests for the draft", host.origin.Count(id), asked)
}

// refusedVariable marks the run of a test in a user namespace that may have no others.
const refusedVariable = "ATOMS_TEST_NO_NAMESPACES"

// whereNamespacesAreRefused is inNamespace with /dev/fuse open to all, and with no namespaces for ordinary users.
func whereNamespacesAreRefused(t *testing.T) bool {
	if os.Getenv(refusedVariable) != "" {
		Check(t, os.WriteFile("/proc/sys/user/max_user_namespaces", []byte("0"), 0)) // Each user namespace has its own.
		return true
	}
	if inNamespace(t) {
		openFUSEToAll(t, "")
		all := []syscall.SysProcIDMap{{Size: 65536}}
		runAgain(t, refusedVariable, &syscall.SysProcAttr{
			Cloneflags: syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS, UidMappings: all, GidMappings: all, GidMappingsEnableSetgroups: true,
		})
	}
	return false
}

func TestAJobWithoutNamespacesMountsOnATemporaryFolder(t *testing.T) {
	if !whereNamespacesAreRefused(t) {
		return
	}
	w := jobWorld(t, "network.timeout_seconds = 600")
	w.publish(numbered(2), atom.Published, "text")
	user := w.handTo(ownerUID)
	r := user.check(0, user.job("echo $ATOMS_ROOT; cat $ATOMS_ROOT/"+numbered(2)+"/a.txt", "--write-lock", "atoms.lock"))
	root, text, _ := strings.Cut(r.stdout, "\n")
	Equal(t, "read", text, "text")
	Contains(t, root, w.home+"/tmp/")
	Contains(t, r.stderr, "no mount namespace", "$ATOMS_ROOT", root)
	Equal(t, "pins", w.pinned(), []string{numbered(2)})
	w.awaitNothingLeft()
	user.killJobWhileItWaits()
}

func TestAJobWithoutFUSERunsOnPlainFiles(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	w := jobWorld(t)
	mountTmpfs(t, w.home+"/dev", "")
	Check(t, unix.Mknod(w.home+"/dev/none", unix.S_IFCHR|0o666, 0))
	bind(t, w.home+"/dev/none", "/dev/fuse")
	w.origin.Publish(id, Atom(id, atom.Draft, Files{"a.txt": "one", "bin/run": "#!/bin/sh\necho ran", "empty": ""}))
	w.expect(0, "cache", "lock", "--cache-dir", "elsewhere", "-o", "atoms.lock", id)
	Contains(t, w.expect(125, "run", "true").stderr, "--lock FILE", "FUSE is missing")
	Contains(t, w.expect(125, "run", "--lock", "atoms.lock", "--write-lock", "new.lock", "true").stderr, "needs a mount")

	job := w.job("cat "+w.path(id, "a.txt")+"; echo > ~/ready; await go; cd $ATOMS_ROOT/"+catalog+"/kind; "+
		"cat slug@1/a.txt slug@1.0/empty; slug@latest/bin/run; atoms cache verify >/dev/null", "--lock", "atoms.lock")
	w.awaitFile("ready")
	w.publish(id, atom.Draft, "two")
	w.expect(0, "cache", "fetch", "--refresh", id)
	w.touch("go")
	r := w.check(0, job)
	Equal(t, "read", r.stdout, "oneoneran\n")
	Equal(t, "all that it is told", r.stderr, "atoms: warning: nothing can be mounted here, so the job runs on plain files at $ATOMS_ROOT\n")

	Contains(t, w.check(125, w.job("touch ran", "--lock", "atoms.lock", "--cache-dir", "fresh")).stderr, id+": not the pinned content")
	Equal(t, "the command ran", len(Must(filepath.Glob(w.home+"/ran"))), 0)
	Check(t, syscall.Unmount("/dev/fuse", 0))
	Check(t, syscall.Unmount(w.home+"/dev", 0))
	w.awaitNothingLeft()
}
