//go:build linux

package integration

import (
	"errors"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestMountingTwiceAndAtOnce(t *testing.T) {
	w := newWorld(t)
	needFUSE(t)
	var racers []*process
	for range 4 {
		racers = append(racers, w.start(binary, "mount"))
	}
	for _, racer := range racers {
		w.check(0, racer)
	}
	Contains(t, w.expect(0, "mount", "--browse").output(), "already mounted", "keeps the flags")
	Equal(t, "mounts", w.mountCount(), 1)
	Contains(t, w.expect(0, "unmount").stdout, "unmounted")
	Contains(t, w.expect(0, "unmount").stdout, "is not mounted")
}

func TestWhatAMountCannotChangeIsSaid(t *testing.T) {
	w := newWorld(t)
	needFUSE(t)
	Contains(t, w.sh("mkdir .atoms/cache; cd .atoms/cache; atoms mount . 2>&1"), "beneath the mount")
	Equal(t, "warnings", w.expect(0, "cache", "list").stderr, "")
	w.configure(alwaysExpired)
	Contains(t, w.expect(0, "cache", "list").stderr, "config.toml), which differs from yours", "atoms reload")
	Contains(t, w.expect(0, "mount").stderr, "differs from yours")
}

func TestAnInterruptedCommandExits130(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 60")
	w.origin.Break(Hang)
	for n, prepare := range []func(){func() {}, func() { w.mount() }} {
		prepare()
		fetch := w.start(binary, "cache", "fetch", "--json", numbered(n))
		Eventually(t, "the fetch begins", func() bool { return w.origin.Count(numbered(n)) == 1 })
		Check(t, fetch.Process.Signal(syscall.SIGINT))
		Contains(t, w.check(130, fetch).stdout, `"code":"interrupted"`)
	}
}

func TestStartUpErrorsReachTheCaller(t *testing.T) {
	w := newWorld(t)
	needFUSE(t)
	Contains(t, w.expect(4, "mount", "--metrics", w.origin.Listener.Addr().String()).stderr, "address already in use")
	Contains(t, w.expect(4, "mount", w.home).stderr, "is not an atom cache")
	Contains(t, w.expect(4, "mount", "--foreground", w.home).stderr, "is not an atom cache")
	Equal(t, "mounts", w.mountCount(), 0)
}

func TestMissingFUSENamesTheRemedyAndTheRestWorks(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	w := newWorld(t)
	files := w.publish(id, atom.Published, "x")
	mountTmpfs(t, "/dev", "")
	Files{"null": ""}.Write(t, "/dev")
	Contains(t, w.expect(4, "mount").stderr, "modprobe fuse", "atoms cache fetch")
	w.expect(0, "cache", "fetch", id)
	w.want(id, files)
}

func TestAForeignMountIsLeftAlone(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	w := newWorld(t)
	Check(t, os.MkdirAll(w.root, 0o755))
	w.sh("exec 3<>/dev/fuse; mount -i -t fuse.other -o fd=3,rootmode=40000,user_id=0,group_id=0 other " + w.root)
	defer func() { Check(t, syscall.Unmount(w.root, 0)) }()
	Contains(t, w.expect(4, "mount").stderr, "another program")
	Contains(t, w.expect(4, "unmount").stderr, "another program")
}

// killAll leaves a dead mount. The server is stopped first, so that it cannot tidy up.
func (w *world) killAll(mount ops.Mount) {
	w.crashes = true
	Check(w.t, syscall.Kill(mount.PID, syscall.SIGSTOP))
	Check(w.t, syscall.Kill(mount.SupervisorPID, syscall.SIGKILL))
	_ = syscall.Kill(mount.PID, syscall.SIGKILL)
	Eventually(w.t, "both die", func() bool { return !alive(mount.PID) && !alive(mount.SupervisorPID) })
}

func TestADeadMountIsCleared(t *testing.T) {
	w := newWorld(t)
	files := w.publish(id, atom.Published, "x")
	w.expect(0, "cache", "fetch", id)
	for _, command := range [][]string{{"unmount"}, {"cache", "list"}, {"mount"}} {
		w.killAll(w.mount())
		Eventually(t, "the mount is dead", func() bool { return errors.Is(syscall.Statfs(w.root, new(syscall.Statfs_t)), syscall.ENOTCONN) })
		w.expect(0, command...)
		w.want(id, files)
	}
	Equal(t, "mounts", w.mountCount(), 1)
}

func TestSignalsOnABusyMountLeaveAWorkingPath(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			w := newWorld(t)
			needFUSE(t)
			files := w.publish(id, atom.Published, "x")
			notify := Must(net.ListenPacket("unixgram", w.home+"/notify"))
			defer notify.Close()
			w.env = append(w.env, "NOTIFY_SOCKET="+w.home+"/notify")
			foreground := w.start(binary, "mount", "--foreground", "--json")
			message := make([]byte, 100)
			Check(t, notify.SetDeadline(time.Now().Add(Patience)))
			n, _, err := notify.ReadFrom(message)
			Check(t, err)
			Equal(t, "systemd hears", string(message[:n]), "READY=1")
			busy := Must(os.Open(w.path(id, "a.txt")))
			defer busy.Close()
			server := w.mount().PID

			Check(t, foreground.Process.Signal(signal))
			if ended := foreground.wait(); signal != syscall.SIGKILL {
				Equal(t, "exit code", ended.code, 0)
				Contains(t, ended.stderr, `"level":"INFO","msg":"unmounted"`)
				Equal(t, "objects on standard output", strings.Count(ended.stdout, "\n"), 1)
			}
			Eventually(t, "the server ends", func() bool { return !alive(server) })
			Equal(t, "mounts", w.mountCount(), 0)
			w.want(id, files)
		})
	}
}
