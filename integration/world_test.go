//go:build linux

package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/command/ops"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

const (
	catalog = "model-atoms"
	id      = catalog + "/kind/slug@1.0.0"

	alwaysExpired = "cache.draft_ttl_seconds = 0"
	noRetries     = "network.retries = 0"

	// closedPort is every world's proxy, so that no test can reach an outside host.
	closedPort = "http://127.0.0.1:1"
)

func numbered(i int) string { return fmt.Sprintf("%s/kind/n%d@1.0.0", catalog, i) }

// world is a home folder of its own, with a config that names one origin.
type world struct {
	t       *testing.T
	home    string
	root    string
	origin  *Origin
	env     []string
	user    *syscall.Credential
	beneath *os.Root // the store, under the mount
	mounts  []ops.Mount
	crashes bool // the test kills servers
}

// newWorld takes settings as dotted keys, then any tables.
func newWorld(t *testing.T, settings ...string) *world {
	if os.Getenv(namespaceVariable) == "" {
		t.Parallel()
	}
	return worldOn(t, NewOrigin(t), settings...)
}

func worldOn(t *testing.T, origin *Origin, settings ...string) *world {
	watchSources()
	home := Must(filepath.EvalSymlinks(Must(os.MkdirTemp("", "atoms-home-"))))
	Check(t, os.Chmod(home, 0o755))
	w := &world{t: t, home: home, root: home + "/.atoms/cache", origin: origin}
	w.env = []string{
		"HOME=" + home, "PATH=" + filepath.Dir(binary) + ":" + os.Getenv("PATH"), "LC_ALL=C",
		"GORACE=atexit_sleep_ms=0 halt_on_error=1",
		"HTTPS_PROXY=" + closedPort, "HTTP_PROXY=" + closedPort, // loopback bypasses a proxy
	}
	w.configure(append(settings, sourceAt(origin.URL))...)
	t.Cleanup(w.close)
	return w
}

func sourceAt(url string, more ...string) string {
	return fmt.Sprintf("[[source]]\ncatalog = %q\nurl = %q\nlayout = 'cache'\n%s", catalog, url, strings.Join(more, "\n"))
}

func mirrorAt(url string, priority int) string {
	return fmt.Sprintf("[[mirror]]\ncatalog = %q\nurl = %q\npriority = %d", catalog, url, priority)
}

// configure always removes or replaces the built-in sources, which are on the internet.
func (w *world) configure(parts ...string) {
	text := strings.Join(parts, "\n")
	if strings.Contains(text, "[network]") {
		text = strings.Replace(text, "[network]", "[network]\npublic_catalogs = false", 1)
	} else {
		text = "network.public_catalogs = false\n" + text
	}
	if !strings.Contains(text, "schema-atoms") {
		text += "\n[[source]]\ncatalog = 'schema-atoms'\nurl = '/nonexistent'"
	}
	Files{".atoms/config.toml": text + "\n"}.Write(w.t, w.home)
}

// close fails the test if a mount or a process outlasts `atoms unmount`, or a server has crashed.
func (w *world) close() {
	if _, err := os.Stat(w.home); err != nil {
		return
	}
	if w.mountCount() > 0 {
		w.run("unmount", w.root)
	}
	for range w.mountCount() {
		w.t.Error("a mount was left behind; detaching it:", syscall.Unmount(w.root, syscall.MNT_DETACH))
	}
	for _, mount := range w.mounts {
		Eventually(w.t, "the mount's processes end", func() bool { return !alive(mount.PID) && !alive(mount.SupervisorPID) })
	}
	if log := w.log(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") || (!w.crashes && strings.Contains(log, "server stopped")) {
		w.t.Errorf("the server crashed:\n%s", log[max(len(log)-8000, 0):])
	}
	if w.beneath != nil {
		_ = w.beneath.Close()
	}
	Check(w.t, os.RemoveAll(w.home))
}

// awaitExit waits for every process that has the world's HOME. A server goes on removing its work files after
// umount(8) has returned, and a job's launcher after `atoms run` has.
func (w *world) awaitExit() {
	w.t.Helper()
	Eventually(w.t, "the world's processes end", func() bool {
		return !slices.ContainsFunc(Must(filepath.Glob("/proc/[0-9]*/environ")), func(name string) bool {
			variables, _ := os.ReadFile(name) // The process may have ended.
			return slices.Contains(strings.Split(string(variables), "\x00"), "HOME="+w.home)
		})
	})
}

// alive is also true of a process that shows as a zombie, but has a thread that cannot die.
func alive(pid int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err == nil && (!strings.Contains(string(status), "State:\tZ") || !strings.Contains(string(status), "Threads:\t1\n"))
}

func (w *world) mountCount() int {
	return len(Must(mountinfo.GetMounts(func(m *mountinfo.Info) (bool, bool) {
		return m.Mountpoint != w.root || m.FSType != "fuse.atoms", false
	})))
}

// mount also describes a mount that is up.
func (w *world) mount(flags ...string) ops.Mount {
	w.t.Helper()
	needFUSE(w.t)
	if w.beneath == nil && w.user == nil {
		Check(w.t, os.MkdirAll(w.root, 0o755))
		w.beneath = Must(os.OpenRoot(w.root))
	}
	if len(flags) > 0 || w.mountCount() == 0 {
		w.expect(0, append([]string{"mount"}, flags...)...)
	}
	w.mounts = append(w.mounts, *w.report(0, "mount").Mount)
	return w.mounts[len(w.mounts)-1]
}

func (w *world) unmount() {
	w.t.Helper()
	w.expect(0, "unmount")
}

func (w *world) log() (text string) {
	for _, name := range Must(filepath.Glob(w.home + "/.atoms/log/*")) {
		text += string(Must(os.ReadFile(name)))
	}
	return text
}

func (w *world) awaitLog(part string) {
	w.t.Helper()
	Eventually(w.t, "the log says "+part, func() bool { return strings.Contains(w.log(), part) })
}

func (w *world) path(parts ...string) string { return filepath.Join(w.root, filepath.Join(parts...)) }

func (w *world) publish(id string, lifecycle atom.Lifecycle, text string) Files {
	return w.origin.Publish(id, Simple(id, lifecycle, text))
}

func (w *world) want(id string, want Files) {
	w.t.Helper()
	got, err := Read(os.DirFS(w.path(id)))
	Check(w.t, err)
	Equal(w.t, id, got, want)
}

func (w *world) wantErrno(name string, want syscall.Errno) {
	w.t.Helper()
	if _, err := os.Stat(w.path(name)); !errors.Is(err, want) {
		w.t.Errorf("%s: got %v, want %v", name, err, want)
	}
}

func (w *world) list(dir string) (names []string) {
	for _, entry := range Must(os.ReadDir(w.path(dir))) {
		names = append(names, entry.Name())
	}
	return names
}

// wantNothingStored looks beneath the mount for any file but the store's own notes.
func (w *world) wantNothingStored() {
	w.t.Helper()
	w.expect(0, "status") // waits for commits
	for name := range Must(Read(w.beneath.FS())) {
		if !strings.HasPrefix(name, ".state/") || (holdsAtoms.MatchString(name) && !isLease(name)) {
			w.t.Errorf("%s was stored", name)
		}
	}
}

var holdsAtoms = regexp.MustCompile(`^\.state/(work|records|content|pins)/`)

func isLease(name string) bool { return path.Base(path.Dir(name)) == "leases" }

// age makes time pass for an unmounted root, by moving the times in its records back.
func (w *world) age(by time.Duration) {
	disk := Must(store.Open(w.root))
	defer func() { Check(w.t, disk.Close()) }()
	keys := Must(disk.AllPins())
	for _, id := range Must(disk.Recorded()) {
		keys = append(keys, store.Name(id))
	}
	for _, key := range keys {
		record := Must(disk.ReadRecord(key))
		for _, moment := range []*time.Time{&record.CachedAt, &record.ValidatedAt, &record.CheckedAt, &record.CheckFailedAt} {
			if !moment.IsZero() {
				*moment = moment.Add(-by)
			}
		}
		Check(w.t, disk.WriteRecord(key, record))
	}
}

func inode(info fs.FileInfo) uint64 {
	stat, _ := info.Sys().(*syscall.Stat_t)
	return stat.Ino
}
