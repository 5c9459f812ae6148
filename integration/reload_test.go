//go:build linux

package integration

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestAReloadPutsNewRulesInForce(t *testing.T) {
	key := alice.Config(catalog, "catalog-maintainer")
	w := newWorld(t, key)
	files := w.origin.Publish(id, alice.SignBytes(Atom(id, atom.Published, tree)))
	Contains(t, w.expect(4, "reload").stderr, "is not mounted")
	before := w.mount("--metrics", "127.0.0.1:0")
	w.want(id, files)
	inside := Must(os.OpenRoot(w.path(id, "sub")))
	defer inside.Close()
	Must(inside.ReadFile("dir/big.txt"))
	folder := Must(os.Open(w.path(id)))
	defer folder.Close()
	Must(folder.Readdirnames(-1))
	w.wantErrno("more-atoms", syscall.ENOENT)

	more := strings.Replace(sourceAt(w.origin.URL), catalog, "more-atoms", 1)
	w.configure(key+"revoked = true", sourceAt(w.origin.URL), more)
	Equal(t, "output", w.expect(0, "reload").output(), "reloaded "+w.root+"\n")
	w.wantErrno(id+"/a.txt", syscall.EIO)
	_, err := inside.ReadFile("dir/big.txt")
	Contains(t, fmt.Sprint(err), syscall.EIO.Error())
	Must(folder.Seek(0, 0))
	_, err = folder.Readdirnames(-1)
	Contains(t, fmt.Sprint(err), syscall.EIO.Error())
	Equal(t, "catalogs", strings.Contains(strings.Join(w.list("."), " "), "more-atoms"), true)
	Must(os.Stat(w.path("more-atoms")))
	Equal(t, "warnings", w.expect(0, "status").stderr, "")
	Equal(t, "health, at the same address", scrape(t, before.Metrics, "/healthz"), "ok\n")

	w.configure(key, sourceAt(w.origin.URL))
	Check(t, syscall.Kill(before.SupervisorPID, syscall.SIGHUP))
	Eventually(t, "SIGHUP reloads", func() bool { _, err := os.Stat(w.path("more-atoms")); return err != nil })
	w.want(id, files)
	after := w.mount()
	Equal(t, "reloads and restarts", []int{after.Reloads, after.Restarts}, []int{2, 0})
}

func TestAReloadReadsTheLockFileAndTokensAndARestartDoesNot(t *testing.T) {
	w := newWorld(t)
	w.configure(sourceAt(w.origin.URL, "token_env = 'ACME_TOKEN'"))
	w.env = append(w.env, "ACME_TOKEN=first")
	atoms := []Files{w.publish(numbered(0), atom.Published, "0"), w.publish(numbered(1), atom.Published, "1")}
	lock := func(n int) { w.sh("atoms cache lock --cache-dir other " + numbered(n) + " > atoms.lock") }
	lock(0)
	w.mount("--lock", "atoms.lock")
	lock(1)
	w.killServer()
	w.want(numbered(0), atoms[0])
	w.wantErrno(numbered(1), syscall.EACCES)

	w.sh("ACME_TOKEN=second atoms reload")
	Contains(t, w.sh("touch other.toml; env -u ACME_TOKEN atoms reload --config other.toml 2>&1"), "its own config again")
	w.wantErrno(numbered(0), syscall.EACCES)
	w.sh("rm atoms.lock")
	Contains(t, w.expect(4, "reload").stderr, "atoms.lock")
	w.killServer()
	w.want(numbered(1), atoms[1])
	requests := w.origin.Requests(numbered(1))
	Equal(t, "token", requests[len(requests)-1].Header.Get("Authorization"), "Bearer second")
}

func TestABadConfigOrBinaryChangesNothing(t *testing.T) {
	w := newWorld(t)
	needFUSE(t)
	w.sh("cp " + binary + " v1; cp v1 v2; ln -s v1 atoms; ./atoms mount")
	before := w.mount()
	for script, cause := range map[string]string{
		"echo 'not toml' >> .atoms/config.toml":                "config.toml",
		"echo 'token_file = \"absent\"' >> .atoms/config.toml": "token_file",
		"rm atoms":                        "no such file",
		"ln -sf /bin/true atoms":          "exited while starting",
		"ln -sf /bin/false atoms":         "died while starting",
		"ln -sf .atoms/config.toml atoms": "permission denied",
		"head -c 9999 v1 > cut; chmod +x cut; ln -sf cut atoms": "goes on as before",
	} {
		w.configure(strings.Replace(sourceAt(w.origin.URL), catalog, "schema-atoms", 1), sourceAt(w.origin.URL))
		w.sh("ln -sf v1 atoms; " + script)
		Contains(t, w.expect(4, "reload", w.root).stderr, cause, "goes on as before")
	}
	w.configure(sourceAt(w.origin.URL))
	Equal(t, "the server", w.mount().PID, before.PID)
	w.want(id, w.publish(id, atom.Published, "x"))

	program := func() string { return Must(os.Readlink(fmt.Sprintf("/proc/%d/exe", w.mount().PID))) }
	w.killServer()
	Equal(t, "after a crash", program(), w.home+"/v1")
	w.sh("ln -sf v2 atoms")
	w.reload()
	w.killServer()
	Equal(t, "after a reload and a crash", program(), w.home+"/v2")
}

func TestReloadsAtOnceAllSucceed(t *testing.T) {
	w := newWorld(t)
	w.mount()
	var reloads []*process
	for range 3 {
		reloads = append(reloads, w.start(binary, "reload"))
	}
	for _, reload := range reloads {
		w.check(0, reload)
	}
	Equal(t, "reloads", w.mount().Reloads, 3)
}

func TestAServerRefusesAnotherVersionOfTheHandover(t *testing.T) {
	w := newWorld(t)
	Contains(t, w.sh(`echo '{"Version": {"Protocol": 1, "Connection": 99}}' | atoms server 3>&1 4</dev/null`), "mount again")
}

func TestReloadTakesUpProxyVariablesIfThereAreAny(t *testing.T) {
	w := newWorld(t)
	files := w.publish(id, atom.Published, "text") // The origin takes a proxy's requests too.
	w.configure(noRetries, sourceAt("http://catalog.invalid/"))
	w.mount()
	Contains(t, w.expect(3, "cache", "fetch", id).stderr, "a mount keeps its proxy")
	w.sh("HTTP_PROXY=" + w.origin.URL + " atoms reload")
	const withoutProxies = "env -u HTTP_PROXY -u HTTPS_PROXY atoms reload 2>&1"
	Contains(t, w.sh(withoutProxies), "the mount keeps its HTTPS_PROXY", "`HTTPS_PROXY= atoms reload`")
	Contains(t, w.sh("NO_PROXY=example.org "+withoutProxies), "the mount keeps its HTTPS_PROXY")
	w.want(id, files)
	w.sh("env -u HTTP_PROXY HTTPS_PROXY= NO_PROXY=example.org atoms reload")
	Equal(t, "once it has none", w.sh(withoutProxies), "reloaded "+w.root+"\n")
}
