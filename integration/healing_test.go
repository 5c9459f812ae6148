//go:build linux

package integration

import (
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// killServer returns when the next server answers.
func (w *world) killServer() {
	w.t.Helper()
	w.crashes = true
	before := w.mount()
	Check(w.t, syscall.Kill(before.PID, syscall.SIGKILL))
	Eventually(w.t, "the server dies", func() bool { return !alive(before.PID) })
	Equal(w.t, "restarts", w.report(0, "status").Restarts, before.Restarts+1)
}

func TestAKilledServerComesBackUnderLoad(t *testing.T) {
	w := newWorld(t, alwaysExpired)
	text := func(n int) string { return Filler(numbered(n), 50_000<<n) }
	for n := range 4 {
		w.publish(numbered(n), atom.Draft, text(n))
	}
	w.mount()
	var reads atomic.Int64
	var stop atomic.Bool
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop.Store(true)
	for n := range 8 {
		readers.Go(func() {
			for want, i := text(n%4), 0; i < 200_000 && !stop.Load(); i++ {
				time.Sleep(time.Millisecond)
				got, err := os.ReadFile(w.path(numbered(n%4), "a.txt"))
				Equal(t, "error", err, nil)
				Equal(t, "bytes", string(got), want)
				reads.Add(1)
			}
		})
	}
	for range 3 {
		w.killServer()
		resumed := reads.Load() + 20
		Eventually(t, "reads resume", func() bool { return reads.Load() > resumed })
		Equal(t, "mounts", w.mountCount(), 1)
	}
}

func TestARestartNeverShowsThePlainCache(t *testing.T) {
	w := newWorld(t)
	w.publish(id, atom.Published, "not pinned")
	w.expect(0, "cache", "fetch", id)
	Files{"empty.lock": "format = 1"}.Write(t, w.home)
	w.mount("--lock", "empty.lock", "--quiet")
	var stop atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for deadline := time.Now().Add(4 * Patience); !stop.Load() && time.Now().Before(deadline); {
			if _, err := os.Stat(w.path(".state")); err == nil {
				t.Error("the plain cache showed")
				return
			}
		}
	})
	defer reader.Wait()
	defer stop.Store(true)
	for range 3 {
		w.killServer()
	}
	w.wantErrno(id, syscall.EACCES)
	Contains(t, w.sh("grep ' '$HOME/ /proc/mounts"), "fuse.atoms ro,nosuid,nodev")
}

func TestAServerThatCannotComeBackLeavesThePlainCache(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 60")
	files := w.publish(id, atom.Published, "x")
	server := w.mount()
	w.expect(0, "cache", "fetch", id)
	w.crashes = true
	w.origin.Break(Hang)
	waiting := w.start("cat", w.path(numbered(1), "a.txt"))
	Eventually(t, "a reader waits", func() bool { return w.origin.Count(numbered(1)) == 1 })
	Files{".atoms/config.toml": "not toml"}.Write(t, w.home)
	Check(t, syscall.Kill(server.PID, syscall.SIGKILL))
	Contains(t, w.check(1, waiting).stderr, "not connected")
	Eventually(t, "the supervisor gives up", func() bool { return !alive(server.SupervisorPID) })
	Equal(t, "mounts", w.mountCount(), 0)
	w.want(id, files)
	Contains(t, w.log(), "delay=200ms", "cannot be started", "config.toml")
}

func TestAConsumerInAnotherNamespaceOutlivesARestart(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	w := newWorld(t)
	w.publish(id, atom.Published, "before ")
	w.publish(numbered(1), atom.Published, "after")
	bind(t, w.home+"/.atoms", w.home+"/.atoms")
	Check(t, syscall.Mount("", w.home+"/.atoms", "", syscall.MS_SHARED, ""))
	w.mount()
	defer w.unmount()
	consumer := w.shell(`mkdir job; unshare -m --propagation slave bash -ec '
		mount --rbind .atoms job; mount --make-rslave job
		cat job/cache/` + id + `/a.txt; touch started
		for _ in {1..6000}; do [ -e restarted ] && break; sleep 0.01; done
		cat job/cache/` + numbered(1) + `/a.txt'`)
	Eventually(t, "the consumer reads", func() bool { _, err := os.Stat(w.home + "/started"); return err == nil })
	w.killServer()
	Files{"restarted": ""}.Write(t, w.home)
	Equal(t, "read", w.check(0, consumer).stdout, "before after")
}
