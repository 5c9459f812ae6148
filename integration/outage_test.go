//go:build linux

package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

const expiresAtOnce = "cache.draft_ttl_seconds = 0.000001"

// The share is a second mount, whose server is stopped.
func TestAFolderThatHangsGivesWayToAMirror(t *testing.T) {
	share := newWorld(t)
	files := share.publish(id, atom.Published, "text")
	server := share.mount().PID
	w := worldOn(t, share.origin)
	w.configure(sourceAt(share.root), mirrorAt(share.origin.URL, 1))
	w.mount()
	Check(t, syscall.Kill(server, syscall.SIGSTOP))
	defer func() { Check(t, syscall.Kill(server, syscall.SIGCONT)) }()
	Eventually(t, "all its threads have stopped", func() bool {
		return !slices.ContainsFunc(Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", server))), func(status string) bool {
			data, _ := os.ReadFile(status) // The thread may have ended.
			return !strings.Contains(string(data), "(stopped)")
		})
	})
	w.want(id, files)
	Contains(t, w.expect(0, "status", "--json").stdout, "timed out")
}

func TestAnEmptyFolderTakesNoDraftAway(t *testing.T) {
	w := newWorld(t)
	w.configure(expiresAtOnce, sourceAt("~/share"))
	files := Simple(id, atom.Draft, "text")
	files.Write(t, w.home+"/share/"+id)
	w.expect(0, "cache", "fetch", id)
	Check(t, os.RemoveAll(w.home+"/share/"+catalog))
	w.expect(0, "cache", "fetch", id)
	w.want(id, files)
	Contains(t, w.expect(1, "cache", "fetch", numbered(1)).stderr, "not found", "folder is empty")
	w.configure(expiresAtOnce, sourceAt("~/share"), mirrorAt(w.origin.URL, 1))
	w.publish(numbered(1), atom.Published, "from the mirror")
	w.expect(0, "cache", "fetch", numbered(1))

	Files{"README.md": ""}.Write(t, w.home+"/share")
	Equal(t, "once it holds something", w.report(1, "cache", "fetch", id).Errors[0].Code, atom.NotFound)
	w.wantErrno(id, syscall.ENOENT)
}

func TestAnExpiredTokenTakesNoDraftAway(t *testing.T) {
	w := newWorld(t)
	w.configure(expiresAtOnce, sourceAt(strings.Replace(w.origin.URL, "//", "//user:token@", 1)))
	files := w.publish(id, atom.Draft, "text")
	w.publish(numbered(1), atom.Published, "text")
	w.mount()
	w.expect(0, "cache", "fetch", id, numbered(1))
	w.origin.Break(Answer(404, ""))
	w.want(id, files)
	Contains(t, w.expect(0, "status").stdout, "credential")

	w.origin.Break(nil)
	w.origin.Publish(id, nil)
	Equal(t, "once the token works", w.report(1, "cache", "fetch", id).Errors[0].Code, atom.NotFound)
	w.unmount()
	w.wantErrno(id, syscall.ENOENT)
}
