//go:build linux

package integration

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/control"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestScriptsAndProgramsRunUnlessTheMountIsNoexec(t *testing.T) {
	w := newWorld(t)
	w.origin.Publish(id, Atom(id, atom.Published, Files{
		"run.sh": "#!/bin/sh\necho ran", "true": string(Must(os.ReadFile(needProgram(t, "true")))), "notes.md": "# !", "short": "#",
	}))
	modes := "cd " + w.path(id) + "; stat -c '%n %a' . notes.md run.sh short true; ./true; ./run.sh"
	for range 2 { // fetched, and then from the store
		w.mount()
		Equal(t, "modes", w.sh(modes), ". 755\nnotes.md 444\nrun.sh 555\nshort 444\ntrue 555\nran\n")
		w.unmount()
	}
	// These are the options that mount(8) passes on for "user" and for "users,exec".
	helper := "ln -sf " + binary + " mount.fuse.atoms; ./mount.fuse.atoms atoms " + w.root + " -o "
	w.sh(helper + "rw,noexec,nosuid,nodev,user")
	Contains(t, w.shell(modes).wait().stderr, "Permission denied")
	w.unmount()
	w.sh(helper + "rw,nosuid,nodev,users")
	Contains(t, w.sh(modes), "ran")
}

func TestAListingThatOverlapsARefreshGivesTheOldNames(t *testing.T) {
	w := newWorld(t)
	w.origin.Publish(id, Atom(id, atom.Draft, Files{"old": "1"}))
	w.mount()
	folder := Must(os.Open(w.path(id)))
	defer folder.Close()
	w.origin.Publish(id, Atom(id, atom.Draft, Files{"new": "2"}))
	w.expect(0, "cache", "fetch", "--refresh", id)
	Equal(t, "held", slices.Sorted(slices.Values(Must(folder.Readdirnames(-1)))), []string{"atom.toml", "old"})
	Equal(t, "by path", w.list(id), []string{"atom.toml", "new"})
}

func TestAHeldFoldersListingExpiresWithItsAtom(t *testing.T) {
	w := newWorld(t, "cache.draft_ttl_seconds = 0.1")
	w.publish(id, atom.Draft, "x")
	w.mount()
	folder := Must(os.Open(w.path(id)))
	defer folder.Close()
	Must(folder.Readdirnames(-1))
	w.publish(id, atom.Retired, "x")
	Eventually(t, "the listing is refused", func() bool {
		Must(folder.Seek(0, 0))
		_, err := folder.Readdirnames(-1)
		return os.IsPermission(err)
	})
}

func TestAUnitOnAMountedRootStartsAndLeavesItMounted(t *testing.T) {
	w := newWorld(t)
	mount := w.mount()
	notify := Must(net.ListenPacket("unixgram", w.home+"/notify"))
	defer notify.Close()
	unit := w.start("env", "NOTIFY_SOCKET="+w.home+"/notify", binary, "mount", "--foreground")
	message := make([]byte, 100)
	Check(t, notify.SetDeadline(time.Now().Add(Patience)))
	n, _, err := notify.ReadFrom(message)
	Check(t, err)
	Equal(t, "systemd hears", string(message[:n]), "READY=1")
	Check(t, unit.Process.Signal(syscall.SIGTERM))
	w.check(0, unit)
	w.expect(0, "unmount", "--if-dead")
	Equal(t, "the server", w.report(0, "status").PID, mount.PID)

	w.killAll(mount)
	Contains(t, w.expect(0, "unmount", "--if-dead").stdout, "unmounted")
	Equal(t, "mounts", w.mountCount(), 0)
}

func TestIdleConnectionsDoNotBlockTheHealthCheck(t *testing.T) {
	w := newWorld(t)
	address := w.mount("--metrics", "127.0.0.1:0").Metrics
	var conns []net.Conn
	for range 100 {
		conn := Must(net.Dial("tcp", address))
		defer conn.Close()
		conns = append(conns, conn)
		fmt.Fprint(conn, "GET /healthz HTTP/1.1\r\nHost: atoms\r\n\r\n")
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		Check(t, err)
		Check(t, response.Body.Close())
	}
	// Had the last waited for a place, it would have got one only when all the idle ones timed out.
	fmt.Fprint(conns[98], "GET /healthz HTTP/1.1\r\nHost: atoms\r\n\r\n")
	Contains(t, Must(bufio.NewReader(conns[98]).ReadString('\n')), "200")
	Equal(t, "descriptors are bounded", descriptors(w.mount().PID) < 100, true)
}

func TestAUserAtTheLimitOfEmptyFoldersIsRefusedAndNotKeptWaiting(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 60")
	w.mount()
	w.want(id, w.publish(id, atom.Published, "x"))
	for i := 0; ; i++ {
		held, err := os.Open(w.path(catalog, fmt.Sprint("class-", i)))
		if err != nil || i > 10_000 {
			need(t, !strings.Contains(fmt.Sprint(err), "too many open files"), "a limit of over 8,192 open files")
			Contains(t, fmt.Sprint(err), syscall.EAGAIN.Error())
			break
		}
		defer held.Close()
	}
	w.origin.Break(Hang)
	w.wantErrno(numbered(1), syscall.EAGAIN)
}

func TestTheOwnerCanOpenTheStoreBeneathTheMount(t *testing.T) {
	w := newWorld(t)
	w.mount()
	beneath := Must(control.OpenBeneath(t.Context(), w.root))
	defer func() { Check(t, beneath.Close()) }()
	root := Must(beneath.Self())
	defer root.Close()
	Equal(t, "the folder", os.SameFile(Must(root.Stat()), Must(w.beneath.Stat("."))), true)
}

func TestATerminalShowsTheBytesOfADownload(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		text := Filler("large", 2<<20)
		w.publish(id, atom.Published, text)
		gate, open := Gate()
		defer open()
		w.origin.Break(Only("a.txt", func(response http.ResponseWriter, request *http.Request) bool {
			fmt.Fprint(response, text[:1<<20])
			_ = http.NewResponseController(response).Flush()
			gate(response, request)
			fmt.Fprint(response, text[1<<20:])
			return true
		}))
		screen, terminal := openTerminal(t)
		cmd := exec.CommandContext(t.Context(), binary, "cache", "fetch", id)
		cmd.Env, cmd.Stderr = w.env, terminal
		Check(t, cmd.Start())
		awaitText(t, screen, "fetching 1.0 MiB")
		open()
		Check(t, cmd.Wait())
	}, "network.timeout_seconds = 60")
}

// awaitText reads a terminal's screen until it shows want.
func awaitText(t *testing.T, screen *os.File, want string) {
	t.Helper()
	shown := make(chan string, 1)
	go func() {
		text, block := "", make([]byte, 4096)
		for err := error(nil); err == nil && len(text) < 1<<20 && !strings.Contains(text, want); {
			var n int
			n, err = screen.Read(block)
			text += string(block[:max(n, 0)])
		}
		shown <- text
	}()
	select {
	case text := <-shown:
		Contains(t, text, want)
	case <-time.After(time.Minute):
		t.Fatalf("the terminal did not show %q", want)
	}
}

func TestInspectExplainsAnAliasThatFailed(t *testing.T) {
	w := newWorld(t, noRetries)
	w.mount()
	w.origin.Put("exports/catalog.json", `[{"class": "kind", "slug": "slug@1.0.0"}]`)
	w.origin.Publish(id, Simple(id, atom.Published, "x").With("a.txt", "altered"))
	for alias, cause := range map[string]string{"slug@1": "hash", "mistyped@latest": "no such version"} {
		path := w.path(catalog, "kind", alias, "a.txt")
		_, err := os.Stat(path)
		Equal(t, "the read failed", err != nil, true)
		Contains(t, w.expect(1, "cache", "inspect", path).stdout, "last refused", cause)
		Contains(t, w.expect(0, "status").stdout, alias)
	}
	Contains(t, w.expect(0, "cache", "list", "--remote", catalog+"/kinds").stderr, "no such class")
}

func TestTheOptionsInFstabAreFlagsOfTheMount(t *testing.T) {
	w := newWorld(t)
	needFUSE(t)
	w.publish(id, atom.Published, "x")
	w.publish(numbered(1), atom.Published, "x")
	w.sh("atoms add " + id + "; ln -s " + binary + " mount.fuse.atoms")
	helper := "./mount.fuse.atoms atoms " + w.root
	Contains(t, w.check(4, w.shell(helper+" -o rw,ofline")).stderr, `unknown mount option "ofline"`)
	Contains(t, w.check(4, w.shell("./mount.fuse.atoms atoms")).stderr, "usage")
	w.sh(helper + " -f -o rw")
	Equal(t, "mounts after --fake", w.mountCount(), 0)

	w.sh(helper + " -s -t fuse.atoms -o rw,ofline,x-systemd.automount,lock=atoms.lock")
	Equal(t, "a pin", w.sh("cat "+w.path(id, "a.txt")), "x")
	w.wantErrno(numbered(1), syscall.EACCES)
}

func TestVerifyWarnsOfAStrayFileAndPurgeRemovesFoldersThatHaveOnlySuch(t *testing.T) {
	w := newWorld(t)
	w.publish(id, atom.Published, "x")
	w.expect(0, "cache", "fetch", id)
	Files{id + "/extra": "", path.Dir(id) + "/.DS_Store": ""}.Write(t, w.root)
	Contains(t, w.expect(0, "cache", "verify").stderr, `also holds "extra"`, "--repair")
	w.expect(0, "cache", "verify", "--repair")
	Equal(t, "after a repair", w.expect(0, "cache", "verify").stderr, "")
	w.expect(0, "cache", "purge", "--all", "--yes")
	Equal(t, "what is left", w.sh("ls -A "+w.root), "")
}
