//go:build linux

package integration

import (
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestRetiredAtomsAreRefusedAndUnlisted(t *testing.T) {
	w := newWorld(t)
	w.publish(id, atom.Retired, "x")
	Simple(numbered(1), atom.Retired, "x").Write(t, w.path(numbered(1)))
	w.publish(numbered(2), atom.Published, "x")
	w.expect(0, "cache", "fetch", numbered(2))
	Simple(numbered(2), atom.Retired, "x").Write(t, w.path(numbered(2)))
	w.mount()
	Equal(t, "listed", w.list(catalog+"/kind"), nil)
	for _, id := range []string{id, numbered(1), numbered(2)} {
		w.wantErrno(id+"/a.txt", syscall.EACCES)
	}
	Equal(t, "listed", w.list(catalog+"/kind"), nil)
	Equal(t, "assets downloaded", w.origin.Count(id+"/a.txt"), 0)
	w.awaitLog("msg=refused id=" + id + ` caller="uid`)
}

func TestRetirementReachesAShellInsideAndLasts(t *testing.T) {
	w := newWorld(t, noRetries)
	outdated := NewOrigin(t)
	w.configure(noRetries, sourceAt(w.origin.URL), mirrorAt(outdated.URL, 1))
	outdated.Publish(id, w.origin.Publish(id, Atom(id, atom.Published, tree)))
	w.expect(0, "cache", "fetch", id)
	w.age(24 * time.Hour)
	w.origin.Publish(id, Atom(id, atom.Retired, tree))
	hold, release := Gate()
	defer release()
	w.origin.Break(hold)
	w.mount()
	shell := w.shell(`cd ` + w.path(id) + `; ls . sub; exec 3<a.txt; cat a.txt sub/ü*; touch ~/inside
		for _ in {1..6000}; do [ -e ~/retired ] && break; sleep 0.01; done
		! cat a.txt; ! ls; ! ls sub; echo "still open: $(cat <&3)"`)
	Eventually(t, "the shell has read, without waiting for the check", func() bool { _, err := os.Stat(w.home + "/inside"); return err == nil })
	release()
	w.awaitLog("retired at its source")
	w.expect(1, "cache", "fetch", id)
	Files{"retired": ""}.Write(t, w.home)
	seen := w.check(0, shell)
	Equal(t, "refusals in "+seen.stderr, strings.Count(seen.stderr, "Permission denied"), 3)
	Contains(t, seen.stdout, "still open: needle")

	w.unmount()
	w.wantErrno(id, syscall.ENOENT)
	w.origin.Stop()
	w.mount()
	w.wantErrno(id, syscall.EACCES)
	w.expect(1, "cache", "fetch", "--refresh", id)
	Equal(t, "requests to the mirror", outdated.Count(""), 0)
}

func TestAnOpenDraftKeepsItsBytes(t *testing.T) {
	w := newWorld(t, alwaysExpired)
	w.mount()
	handles := map[*os.File]string{}
	for i, size := range []int{500_000, 900_000, 300_000, 300_000, 100, 100, 50, 70} {
		text := Filler(string(rune('a'+i)), size)
		w.publish(id, atom.Draft, text)
		file := Must(os.Open(w.path(id, "a.txt")))
		defer file.Close()
		handles[file] = text
		Equal(t, "size of a new open", Must(file.Stat()).Size(), int64(size))
	}
	w.expect(0, "cache", "purge", id)
	w.origin.Break(Down)
	for file, text := range handles { // none of these pages has been read yet
		Equal(t, "held open", string(Must(io.ReadAll(file))), text)
		Check(t, file.Close())
	}
	Eventually(t, "the old versions are deleted", func() bool { return w.keptFiles() == 0 })
}

func TestDraftRevalidation(t *testing.T) {
	w := newWorld(t, alwaysExpired)
	files := w.origin.Publish(id, Unhashed(id, atom.Draft, Files{"a.txt": "one"}, `content_hash = ""`))
	w.mount()
	inodes := func() []uint64 {
		return []uint64{inode(Must(os.Stat(w.path(id, "atom.toml")))), inode(Must(os.Stat(w.path(id, "a.txt"))))}
	}
	first, asked := inodes(), w.origin.Count(id)
	Equal(t, "inodes", inodes(), first)
	Equal(t, "asked again", w.origin.Count(id) > asked, true)
	Equal(t, "bodies", w.origin.Bodies(), 2)
	Equal(t, "a shell inside", w.sh("cd "+w.path(id)+"; cat $PWD/a.txt; env pwd -P"), "one"+w.path(id)+"\n")

	w.want(id, w.origin.Publish(id, files.With("a.txt", "two")))
	second := inodes()
	Equal(t, "only the changed file has a new inode", []bool{second[0] == first[0], second[1] == first[1]}, []bool{true, false})

	published := w.publish(id, atom.Published, "two")
	w.want(id, published)
	Equal(t, "status", w.report(0, "cache", "list").Atoms[0].TTLStatus, "permanent")
	asked = w.origin.Count(id)
	w.want(id, published)
	Equal(t, "requests once permanent", w.origin.Count(id), asked)
}

func TestAFailedRevalidationIsNotHeldAgainstTheNextCall(t *testing.T) {
	w := newWorld(t, alwaysExpired, noRetries)
	w.mount()
	files := w.publish(id, atom.Draft, "x")
	w.want(id, files)
	w.origin.Break(Down)
	asked := w.origin.Count(id)
	w.wantErrno(id, syscall.EHOSTUNREACH)
	// Linux 6.18 repeats the lookup, and 7.3 does not. If the repeat is slow, its placeholder may ask once more.
	if requests := w.origin.Count(id) - asked; requests < 1 || requests > 3 {
		t.Errorf("one call made %d requests", requests)
	}
	w.origin.Break(nil)
	w.want(id, files)
}

func TestInspectFailsForADraftThatTheMountRefuses(t *testing.T) {
	w := newWorld(t, alwaysExpired)
	w.mount()
	files := w.publish(id, atom.Draft, "x")
	w.want(id, files)
	w.origin.Publish(id, files.With("a.txt", "edited, not hashed"))
	w.wantErrno(id, syscall.EIO)
	Contains(t, w.expect(1, "cache", "inspect", id).stderr, "has expired", "hash mismatch")
}

func TestPurgeAndRefreshReachTheKernel(t *testing.T) {
	w := newWorld(t)
	w.mount()
	w.wantErrno(id, syscall.ENOENT)
	files := w.publish(id, atom.Draft, "1")
	w.wantErrno(id, syscall.ENOENT) // remembered
	w.expect(0, "cache", "fetch", "--refresh", id)
	w.want(id, files)
	inside := Must(os.OpenRoot(w.path(id)))
	defer inside.Close()

	files = w.publish(id, atom.Draft, "2")
	w.expect(0, "cache", "purge", id)
	_, err := inside.ReadFile("a.txt")
	Contains(t, err.Error(), syscall.ESTALE.Error())
	w.want(id, files)

	files = w.publish(id, atom.Draft, "3")
	w.expect(0, "cache", "fetch", "--refresh", id)
	w.want(id, files)
}

func TestDamageNeverReachesAReader(t *testing.T) {
	for name, size := range map[string]int{"small": 100, "large": 2 << 20} {
		for _, when := range []string{"unmounted", "after the lookup"} {
			t.Run(name+" "+when, func(t *testing.T) {
				w := newWorld(t)
				files := w.publish(id, atom.Published, Filler("good", size))
				damaged := []byte(files["a.txt"][:size-1] + "!")
				w.mount()
				w.expect(0, "cache", "fetch", id)
				if when == "unmounted" {
					w.unmount()
				} else {
					Must(os.Stat(w.path(id, "a.txt")))
				}
				Check(t, w.beneath.Chmod(id+"/a.txt", 0o644))
				Check(t, w.beneath.WriteFile(id+"/a.txt", damaged, 0))
				w.mount()
				w.want(id, files)
				w.awaitLog(`level=WARN msg="the cached entry is corrupt`)
				Equal(t, "downloads", w.origin.Count("a.txt"), 2)
				w.unmount()
				w.want(id, files)
			})
		}
	}
}

func TestUnmountedItIsThePlainCache(t *testing.T) {
	w := newWorld(t, noRetries)
	atoms := map[string]Files{id: w.origin.Publish(id, Atom(id, atom.Published, tree)), numbered(1): w.publish(numbered(1), atom.Draft, "x")}
	readAll := func() {
		for id, files := range atoms {
			w.want(id, files)
		}
	}
	w.mount()
	readAll()
	w.unmount()
	readAll()
	Equal(t, "modes", w.sh("cd "+w.path(catalog)+"; find . -printf '%y %m\n' | sort -u"), "d 755\nf 444\n")
	w.origin.Stop()
	w.age(48 * time.Hour)
	w.mount()
	readAll()
	w.awaitLog("serving a stale draft")
}

func TestOfflineMount(t *testing.T) {
	w := newWorld(t)
	files := w.publish(id, atom.Draft, "x")
	w.publish(numbered(1), atom.Draft, "x")
	w.expect(0, "cache", "fetch", id)
	w.age(48 * time.Hour)
	before := w.origin.Count("")
	w.mount("--offline")
	w.want(id, files)
	w.wantErrno(numbered(1), syscall.EHOSTUNREACH)
	Equal(t, "requests", w.origin.Count(""), before)
}
