//go:build linux

package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestFetchesPurgesAndAMountShareOneRoot(t *testing.T) {
	w := newWorld(t)
	needFUSE(t)
	files := w.origin.Publish(id, Atom(id, atom.Published, tree))
	var stop atomic.Bool
	var purging, fetching sync.WaitGroup
	defer purging.Wait()
	defer stop.Store(true)
	succeed := func(args ...string) {
		if r := w.run(args...); r.code != 0 {
			t.Errorf("%v: exit code %d: %s", args, r.code, r.stderr)
		}
	}
	purging.Go(func() {
		for i := 0; i < 1000 && !stop.Load(); i++ {
			succeed("cache", "purge", id)
			succeed("cache", "purge", "--all", "--yes")
		}
	})
	for range 20 {
		fetching.Go(func() {
			for range 3 {
				succeed("cache", "fetch", id)
			}
		})
	}
	Eventually(t, "the fetches begin", func() bool { return w.origin.Count(id) > 0 })
	succeed("mount")
	w.want(id, files)
	fetching.Wait()
	stop.Store(true)
	purging.Wait()

	w.expect(0, "cache", "fetch", id)
	w.unmount()
	w.want(id, files)
	Equal(t, "copies", w.sh("find .atoms/cache -name big.txt"), ".atoms/cache/"+id+"/sub/dir/big.txt\n")
}

func TestKillingALocksHolderFreesTheRest(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 60")
	files := w.publish(id, atom.Published, "x")
	w.origin.Break(Times(1, Hang))
	holder := w.start(binary, "cache", "fetch", id)
	Eventually(t, "the holder asks", func() bool { return w.origin.Count(id) == 1 })
	var waiters []*process
	for range 5 {
		waiters = append(waiters, w.start(binary, "cache", "fetch", id))
	}
	w.publish(numbered(1), atom.Published, "x")
	w.expect(0, "cache", "fetch", numbered(1))
	Equal(t, "requests while it is held", w.origin.Count(id), 1)
	Check(t, holder.Process.Kill())
	w.check(-1, holder)
	for _, waiter := range waiters {
		w.check(0, waiter)
	}
	w.want(id, files)
	Equal(t, "downloads", w.origin.Count(id+"/a.txt"), 1)
}

func TestPurgeSparesWhatIsNoCache(t *testing.T) {
	w := newWorld(t)
	Files{".bashrc": "x", "project/go.mod": "x", "project/cmd/app/main.go": "x", "tidy/docs/guide/intro/a.md": "x"}.Write(t, w.home)
	for _, path := range []string{"~", "~/project", "~/tidy"} {
		Simple(id, atom.Draft, "x").Write(t, strings.Replace(path, "~", w.home, 1)+"/"+id)
		w.configure("cache.path = '" + path + "'")
		before := Must(Read(os.DirFS(w.home)))
		for _, what := range []string{"--all --yes", "--lifecycle draft", id} {
			Contains(t, w.expect(4, strings.Fields("cache purge "+what)...).stderr, "is not an atom cache")
		}
		Equal(t, "files", Must(Read(os.DirFS(w.home))), before)
	}
}

func TestTheRootHoldsNoAbsolutePath(t *testing.T) {
	w := newWorld(t)
	files := Simple(id, atom.Draft, "x")
	files.Write(t, w.home+"/source/"+id)
	w.configure(sourceAt("~/source"))
	w.expect(1, "cache", "fetch", id, numbered(1))
	for name, content := range Must(Read(os.DirFS(w.root))) {
		Equal(t, "paths in "+name, strings.Contains(content, w.home), false)
	}
	w.sh("cp -r .atoms/cache copy")
	Equal(t, "source, in a copy", w.report(0, "cache", "inspect", "--cache-dir", "copy", id).Atoms[0].Source, w.home+"/source")
}

func TestASharedMountTakesAnIDMappedBindAndStillKnowsItsUsers(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	w := newWorld(t)
	w.publish(id, atom.Published, "text")
	mountTmpfs(t, w.root, "")
	w.root += "/cache"
	w.env = append(w.env, "ATOMS_ROOT="+w.root)
	w.mount("--allow-other")
	defer w.unmount()
	w.as(guestUID).shell("ls " + w.path(numbered(1))).wait()
	Contains(t, w.report(0, "status").Refusals[0].Caller, fmt.Sprint(guestUID))

	var system unix.Utsname
	var major, minor int
	Check(t, unix.Uname(&system))
	Must(fmt.Sscanf(string(system.Release[:]), "%d.%d", &major, &minor))
	if major*100+minor < 612 || Must(os.Readlink("/proc/self/ns/pid")) != "pid:[4026531836]" {
		t.Skip("an ID-mapped bind needs Linux 6.12, and a mount in the host's PID namespace")
	}
	holder, shifted := exec.CommandContext(t.Context(), "sleep", "600"), []syscall.SysProcIDMap{{HostID: 100000, Size: 65536}}
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER, UidMappings: shifted, GidMappings: shifted}
	Check(t, holder.Start())
	namespace := Must(os.Open(fmt.Sprintf("/proc/%d/ns/user", holder.Process.Pid)))
	defer namespace.Close()
	tree, bound := Must(unix.OpenTree(unix.AT_FDCWD, filepath.Dir(w.root), unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)), w.home+"/bound"
	defer func() { _, _ = unix.Unmount(bound, unix.MNT_DETACH), unix.Close(tree) }()
	Check(t, unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE,
		&unix.MountAttr{Attr_set: unix.MOUNT_ATTR_IDMAP, Userns_fd: uint64(namespace.Fd())}))
	Check(t, os.Mkdir(bound, 0o755))
	Check(t, unix.MoveMount(tree, "", unix.AT_FDCWD, bound, unix.MOVE_MOUNT_F_EMPTY_PATH))
	Equal(t, "through the bind", w.as(101000).sh("cd bound/cache/"+id+"; stat -c %u a.txt; cat a.txt"), "100000\ntext")
}
