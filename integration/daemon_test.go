//go:build linux

package integration

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/atomtest"
	"github.com/atomcache/atomcache/internal/ops"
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
			for want := text(n % 4); !stop.Load(); time.Sleep(time.Millisecond) {
				if got, err := os.ReadFile(w.path(numbered(n%4), "a.txt")); err == nil {
					Equal(t, "bytes", string(got), want)
					reads.Add(1)
				}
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
	var major, minor int
	Must(fmt.Sscanf(w.sh("uname -r"), "%d.%d", &major, &minor))
	need(t, os.Geteuid() == 0 && major*100+minor >= 605, "root and Linux 6.5")
	w.publish(id, atom.Published, "not pinned")
	w.expect(0, "cache", "fetch", id)
	Files{"empty.lock": "format = 1"}.Write(t, w.home)
	w.mount("--lock", "empty.lock", "--quiet")
	var stop atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for !stop.Load() {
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
	w := newWorld(t)
	files := w.publish(id, atom.Published, "x")
	server := w.mount()
	w.expect(0, "cache", "fetch", id)
	w.crashes = true
	Files{".atoms/config.toml": "not toml"}.Write(t, w.home)
	Check(t, syscall.Kill(server.PID, syscall.SIGKILL))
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
		until [ -e restarted ]; do sleep 0.01; done
		cat job/cache/` + numbered(1) + `/a.txt'`)
	Eventually(t, "the consumer reads", func() bool { _, err := os.Stat(w.home + "/started"); return err == nil })
	w.killServer()
	Files{"restarted": ""}.Write(t, w.home)
	Equal(t, "read", w.check(0, consumer).stdout, "before after")
}

func scrape(t *testing.T, address, path string) string {
	t.Helper()
	resp, err := http.Get("http://" + address + path)
	Check(t, err)
	defer resp.Body.Close()
	Equal(t, "status of "+path, resp.StatusCode, http.StatusOK)
	return string(Must(io.ReadAll(resp.Body)))
}

func TestMetrics(t *testing.T) {
	w := newWorld(t)
	Equal(t, "by default", w.mount().Metrics, "")
	w.unmount()
	address := w.mount("--metrics", "127.0.0.1:0").Metrics
	w.publish(id, atom.Published, "x")
	w.expect(0, "cache", "fetch", id)
	w.expect(0, "cache", "fetch", id)
	w.expect(1, "cache", "fetch", numbered(1))
	metrics := scrape(t, address, "/metrics")
	for _, line := range []string{
		"atoms_hits_total 1", "atoms_misses_total 2", "atoms_shared_fetches_total 0", "atoms_repairs_total 0", "atoms_evictions_total 0",
		`atoms_refusals_total{cause="not_found"} 1`, "atoms_cache_entries 1", `atoms_lookup_duration_seconds_count{result="miss"} 2`,
		`atoms_source_up{catalog="` + catalog + `",source="` + w.origin.URL + `/"} 1`,
	} {
		Equal(t, line, containsLine(metrics, line+"\n"), true)
	}
	Equal(t, "labels for atoms", strings.Contains(metrics, "slug"), false)
	Equal(t, "health", scrape(t, address, "/healthz"), "ok\n")
}
