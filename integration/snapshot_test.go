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

func snapshotAt(url string) string {
	return fmt.Sprintf("[[source]]\ncatalog = %q\nurl = %q", catalog, url)
}

// looseFile is the one file of numbered(n) in the catalog layout.
func looseFile(n int, edition string) Files {
	return Files{fmt.Sprintf("n%d.json", n): fmt.Sprintf(`{"version": "1.0.0", "edition": %q}`, edition)}
}

func looseCatalog(atoms int, edition string) Files {
	files := Files{"ATOMS.yml": "atom_types: [kind]"}
	for n := range atoms {
		files = files.And(looseFile(n, edition).In("kinds"))
	}
	return files
}

func archiveWorld(t *testing.T, files Files, settings ...string) *world {
	w := newWorld(t)
	w.origin.Put("all.tar.gz", files.In("top").TarGz(""))
	w.configure(append(settings, noRetries, snapshotAt(w.origin.URL+"/all.tar.gz"))...)
	return w
}

func TestOfflineAnExpiredSnapshotGivesNoDraftIfStaleOnesAreForbidden(t *testing.T) {
	published := Simple(id, atom.Published, "text").In("compositions/kind/slug@1.0.0")
	w := archiveWorld(t, looseCatalog(3, "old").And(published), expiresAtOnce, "cache.stale_drafts = 'never'")
	w.expect(0, "cache", "lock", "-o", "atoms.lock", numbered(0))
	w.expect(0, "cache", "purge", numbered(0))
	Contains(t, w.expect(3, "cache", "fetch", "--offline", numbered(1)).stderr, "forbids stale drafts")
	w.expect(0, "cache", "fetch", "--offline", id)
	w.expect(0, "cache", "fetch", "--offline", "--lock", "atoms.lock")
}

func TestASnapshotServesLaterCommandsAndOffline(t *testing.T) {
	w := archiveWorld(t, looseCatalog(50, "old").With("kinds/bad.json", "{"))
	w.expect(0, "cache", "fetch", numbered(0))
	Equal(t, "only what is named is stored", w.list(catalog+"/kind"), []string{"n0@1.0.0"})
	w.expect(0, "cache", "fetch", numbered(1))
	w.expect(0, "cache", "fetch", "--offline", numbered(2))
	w.wantSourceFiles(numbered(2), looseFile(2, "old"))
	w.mount("--offline")
	w.wantSourceFiles(numbered(3), looseFile(3, "old"))
	w.wantErrno(catalog+"/kind/bad@1.0.0", syscall.EIO)
	Contains(t, w.expect(1, "cache", "inspect", catalog+"/kind/bad@1.0.0").output(), "kinds/bad.json", "not valid JSON")
	w.unmount()
	Equal(t, "requests", w.origin.Count(""), 1)

	w.origin.Put("all.tar.gz", looseCatalog(50, "new").TarGz(""))
	w.expect(0, "cache", "fetch", "--refresh", catalog)
	w.wantSourceFiles(numbered(0), looseFile(0, "new"))
	Equal(t, "requests after a refresh of 50 atoms", w.origin.Count(""), 2)
}

func TestAnExpiredSnapshotServesInAnOutageUnlessForbidden(t *testing.T) {
	for mode, code := range map[string]int{"if-unreachable": 0, "never": 3} {
		t.Run(mode, func(t *testing.T) {
			w := archiveWorld(t, looseCatalog(2, "old"), expiresAtOnce, fmt.Sprintf("cache.stale_drafts = %q", mode))
			w.expect(0, "cache", "fetch", numbered(0))
			w.origin.Break(Down)
			for n := range 2 {
				if r := w.expect(code, "cache", "fetch", numbered(n)); code == 0 {
					Contains(t, r.stderr, "stale")
					w.wantSourceFiles(numbered(n), looseFile(n, "old"))
				}
			}
			w.expect(3, "cache", "fetch", numbered(9))
		})
	}
}

func TestGitOverHTTPAndFromAFolder(t *testing.T) {
	for _, over := range []string{"http", "folder"} {
		t.Run(over, func(t *testing.T) {
			w, repo := newWorld(t), NewRepository(t)
			w.origin.Break(repo.Backend())
			url := map[string]string{"http": w.origin.URL + "/catalog.git", "folder": "file://" + repo.Dir}[over]
			w.configure(alwaysExpired, snapshotAt("git+"+url))
			published := Simple(id, atom.Published, "text")
			repo.Commit(looseCatalog(2, "old").And(published.In("compositions/kind/slug@1.0.0")))
			w.mount()
			w.want(id, published)
			w.wantSourceFiles(numbered(0), looseFile(0, "old"))
			w.wantSourceFiles(numbered(1), looseFile(1, "old"))
			repo.Commit(looseCatalog(1, "new"))
			w.wantSourceFiles(numbered(0), looseFile(0, "new"))
			w.wantErrno(numbered(1), syscall.ENOENT)
		})
	}
}

func TestGeneratedAtomsPassThroughAnNginxHub(t *testing.T) {
	twins := looseFile(0, "old").With("n0.yml", "version: 1.0.0")
	hub := archiveWorld(t, looseCatalog(3, "old").And(twins.In("kinds")))
	need(t, os.Geteuid() == 0, "root")
	hub.mount("--allow-other")
	client := worldOn(t, hub.origin)
	client.configure(strings.Replace(sourceAt("http://"+hub.startNginx()), "'cache'", "'auto'", 1))
	client.expect(0, "cache", "fetch", numbered(0), numbered(1))
	client.wantSourceFiles(numbered(0), twins)
	client.want(numbered(1), Must(Read(os.DirFS(hub.path(numbered(1))))))
	Equal(t, "requests to the origin", hub.origin.Count(""), 1)

	hub.unmount()
	client.expect(0, "cache", "purge", numbered(0))
	client.expect(0, "cache", "fetch", numbered(0))
	client.wantSourceFiles(numbered(0), twins)
}

func TestAPinnedDraftIsReadOnAFreshRootAfterMoreCommits(t *testing.T) {
	w, repo := newWorld(t), NewRepository(t)
	w.origin.Break(repo.Backend())
	source := snapshotAt("git+" + w.origin.URL + "/catalog.git")
	w.configure(source)
	commit := repo.Commit(looseCatalog(3, "pinned"))
	lock := w.home + "/atoms.lock"
	w.expect(0, "cache", "lock", "--output", lock, catalog)
	Contains(t, string(Must(os.ReadFile(lock))), commit)
	repo.Commit(looseCatalog(3, "second"))
	repo.Commit(looseCatalog(1, "third").With("kinds/n2.json", `{"version": "1.0.0", "lifecycle": "retired"}`))

	fresh := worldOn(t, w.origin)
	fresh.configure(source)
	fresh.mount("--lock", lock)
	fresh.wantSourceFiles(numbered(0), looseFile(0, "pinned"))
	fresh.wantSourceFiles(numbered(1), looseFile(1, "pinned"))
	fresh.wantErrno(numbered(2), syscall.EACCES)
}
