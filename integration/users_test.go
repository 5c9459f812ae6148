//go:build linux

package integration

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache"
	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// Debian's accounts daemon and nobody. fusermount3 wants a user with a name.
const ownerUID, guestUID = 1, 65534

// openFUSEToAll changes the test's own mount namespace, and not the machine's device.
func openFUSEToAll(t *testing.T, fuseConf string) {
	needProgram(t, "fusermount3")
	dir := t.TempDir()
	mountTmpfs(t, dir, "")
	Check(t, unix.Mknod(dir+"/fuse", unix.S_IFCHR, int(unix.Mkdev(10, 229))))
	Check(t, os.Chmod(dir+"/fuse", 0o666))
	bind(t, dir+"/fuse", "/dev/fuse")
	Files{"fuse.conf": fuseConf}.Write(t, dir)
	bind(t, dir+"/fuse.conf", "/etc/fuse.conf")
}

func (w *world) handTo(uid uint32) *world {
	w.awaitExit()
	w.sh(fmt.Sprintf("chown -R %d:%[1]d ~", uid))
	return w.as(uid)
}

func TestAnOrdinaryUsersMountIsPrivate(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	openFUSEToAll(t, "#user_allow_other\n")
	w := newWorld(t)
	w.publish(id, atom.Published, "text")
	owner, guest := w.handTo(ownerUID), w.as(guestUID)
	Contains(t, owner.expect(4, "mount", "--allow-other").stderr, "echo user_allow_other | sudo tee -a /etc/fuse.conf")
	owner.mount()
	read := "cat " + w.path(id, "a.txt")
	Equal(t, "the owner reads", owner.sh(read), "text")
	Contains(t, guest.shell(read).wait().stderr, "Permission denied")
	Contains(t, guest.expect(4, "cache", "list").stderr, "private")
	holder := owner.shell(`cd ` + w.path(id) + `; exec 3<atom.toml; touch ~/holding
		for _ in {1..6000}; do [ -e ~/restarted ] && break; sleep 0.01; done
		cat a.txt - <&3; env pwd -P`)
	Eventually(t, "a file is held", func() bool { _, err := os.Stat(w.home + "/holding"); return err == nil })
	owner.killServer()
	w.crashes = true
	owner.expect(0, "reload")
	Files{"restarted": ""}.Write(t, w.home)
	Contains(t, w.check(0, holder).stdout, "text", "lifecycle", w.path(id))
	Equal(t, "after a restart", owner.sh(read), "text")
	owner.unmount()
	Equal(t, "mounts", w.mountCount(), 0)
}

func TestRootNeedsNoHelperAndOthersAreToldOfIt(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	openFUSEToAll(t, "")
	w := newWorld(t)
	Files{"not-a-program": ""}.Write(t, w.home)
	bind(t, w.home+"/not-a-program", needProgram(t, "fusermount3"))
	w.mount()
	w.want(id, w.publish(id, atom.Published, "x"))
	w.unmount()
	Contains(t, w.handTo(ownerUID).expect(4, "mount").stderr, "install the package fuse3")
}

func TestASharedMount(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	openFUSEToAll(t, "user_allow_other\n")
	w := newWorld(t)
	w.configure(sourceAt(w.origin.URL, "token_file = 'token'"))
	Check(t, os.WriteFile(w.home+"/.atoms/token", []byte("s3cret"), 0o600))
	w.publish(id, atom.Draft, "one")
	w.publish(numbered(1), atom.Published, "x")
	owner, guest := w.handTo(ownerUID), w.as(guestUID)
	owner.sh("umask 077; atoms mount --allow-other")
	read := "cat " + w.path(id, "a.txt")
	Equal(t, "a guest's lazy fetch", guest.sh(read), "one")
	for _, allowed := range []string{"cache list", "cache inspect " + id, "cache fetch " + numbered(1), "cache verify", "cache lock", "status --json"} {
		Equal(t, "secrets in "+allowed, strings.Contains(guest.expect(0, strings.Fields(allowed)...).output(), "s3cret"), false)
	}
	for _, denied := range []string{"cache purge " + id, "cache purge --all --yes", "cache prune", "cache verify --repair", "cache fetch --refresh " + id, "reload", "unmount"} {
		Contains(t, guest.expect(4, strings.Fields(denied)...).stderr, "permission denied")
	}

	owner.sh("atoms cache lock " + id + " > same.lock")
	Contains(t, guest.expect(0, "cache", "fetch", "--lock", "same.lock").stderr, "this shared mount will refresh it")

	// A guest's lock file must not stand in for a refresh.
	w.publish(id, atom.Draft, "two")
	owner.sh("atoms cache lock --cache-dir ~/other " + id + " > newer.lock")
	guest.expect(1, "cache", "fetch", "--lock", "newer.lock")
	Equal(t, "still", guest.sh(read), "one")

	w.expect(0, "cache", "purge", id) // root may
	Equal(t, "after root's purge", guest.sh(read), "two")
	w.unmount()
	Equal(t, "as a plain file", guest.sh(read), "two")
	Equal(t, "a guest lists the plain cache", len(guest.report(0, "cache", "list").Atoms), 2)
}

func init() {
	roles["impostor"] = func(args []string) error {
		listener, err := net.Listen("unix", "@"+args[0])
		for i := 0; i < 10_000 && err == nil; i++ {
			var conn net.Conn
			if conn, err = listener.Accept(); err == nil {
				fmt.Fprintln(conn, `{"report": {"atoms": [{"id": "forged"}]}}`)
			}
		}
		return err
	}
}

func TestNoOtherUserCanPoseAsTheServer(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	w := newWorld(t)
	server := w.mount("--allow-other")
	name := strings.TrimSpace(w.sh("findmnt -no SOURCE " + w.root))
	Contains(t, w.as(guestUID).act("impostor", name).wait().stderr, "address already in use")
	w.killAll(server)
	var impostor *process
	Eventually(t, "the impostor listens", func() bool {
		if impostor == nil || !alive(impostor.Process.Pid) {
			impostor = w.as(guestUID).act("impostor", name)
		}
		conn, err := net.Dial("unix", "@"+name)
		return err == nil && conn.Close() == nil
	})
	Equal(t, "listed", len(w.report(0, "cache", "list").Atoms), 0)
}

func TestEndlessNamesExhaustNothing(t *testing.T) {
	w := newWorld(t)
	w.mount()
	files := w.publish(id, atom.Published, "x")
	w.want(id, files)
	var flood sync.WaitGroup
	for thread := range 4 {
		flood.Go(func() {
			for i := range 5000 {
				class := fmt.Sprintf("%s/class-%d-%d", catalog, thread, i)
				_, _ = os.Stat(w.path(class))
				if i%50 == 0 {
					_, _ = os.Stat(w.path(class, ".git"))
					_, _ = os.Stat(w.path(class, "a@1.0.0"))
				}
			}
		})
	}
	flood.Wait()
	Eventually(t, "the kernel holds few nodes", func() bool { return w.mount().Nodes < 4000 })
	w.want(id, files)
	Equal(t, "downloads", w.origin.Count(id+"/a.txt"), 1)
	w.wantErrno(catalog+"/one-more/a@1.0.0", syscall.ENOENT)
}

func TestAHelperThatRefusesIsExplained(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	openFUSEToAll(t, "")
	w := newWorld(t)
	Files{
		"confined/fusermount3": "#!/bin/sh\necho 'fusermount3: mount failed: Permission denied' >&2; exit 1",
		"nameless/fusermount3": "#!/bin/sh\necho 'fusermount3: could not determine username' >&2; exit 1",
		"fuse2/fusermount":     "#!/bin/sh\necho 'fusermount: mountpoint is not empty' >&2; exit 1", "not-a-program": "",
	}.Write(t, w.home)
	w.sh("chmod +x */fusermount*")
	bind(t, w.home+"/not-a-program", needProgram(t, "fusermount3"))
	user := w.handTo(ownerUID)
	for dir, remedy := range map[string]string{
		"confined": "/etc/apparmor.d/local/fusermount3", "nameless": "/etc/passwd", "fuse2": "install the package fuse3",
	} {
		Contains(t, user.check(4, user.shell("PATH=~/"+dir+":$PATH atoms mount")).stderr, remedy)
	}
}

func init() {
	roles["dir-once-mounted"] = func(args []string) error {
		cache, err := atomcache.Open(context.Background(), atomcache.Options{Config: args[0], Logger: slog.Default()})
		if err != nil {
			return err
		}
		defer cache.Close()
		if _, err := os.ReadFile("mounted"); err != nil { // It is a pipe.
			return err
		}
		_, err = cache.Dir(context.Background(), args[1])
		return err
	}
}

func TestAGuestIsToldThatTheirKeysAreNotApplied(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	w := newWorld(t)
	w.publish(id, atom.Published, "unsigned")
	key := fmt.Sprintf("[[trusted_key]]\ncatalog = '%s'\nid = 'k'\nrole = 'catalog-maintainer'\npublic_key = '%s='", catalog, strings.Repeat("A", 2603))
	Files{"keys.toml": sourceAt(w.origin.URL) + "\n" + key, "other.toml": sourceAt(w.origin.URL)}.Write(t, w.home)
	guest := w.as(guestUID)
	w.sh("atoms cache fetch " + id + "; mkfifo -m 666 mounted")
	openedBefore := guest.act("dir-once-mounted", "keys.toml", id)
	w.sh("{ atoms mount --allow-other >&2; } >mounted")
	Contains(t, openedBefore.wait().stderr, "your trusted keys are not applied")
	Contains(t, guest.expect(0, "--config", "keys.toml", "cache", "fetch", id).stderr, "your trusted keys are not applied")
	Equal(t, "without keys", guest.expect(0, "--config", "other.toml", "cache", "fetch", id).stderr, "")
	w.sh("cp keys.toml .atoms/config.toml; atoms reload")
	Equal(t, "with the mount's keys", guest.expect(0, "--config", "keys.toml", "status").stderr, "")
}
