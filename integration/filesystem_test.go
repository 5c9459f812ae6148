//go:build linux

package integration

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache"
	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

var tree = Files{"a.txt": "needle\n", "empty": "", "sub/dir/big.txt": Filler("big", 700_000), "sub/ü #1.txt": "x"}

func TestToolsWorkAndDownloadNothing(t *testing.T) {
	w := newWorld(t)
	needProgram(t, "git")
	files := w.origin.Publish(id, Atom(id, atom.Published, tree))
	files.Write(t, w.home+"/original")
	w.mount()
	w.want(id, files)
	Eventually(t, "mirror.toml is asked for", func() bool { return w.origin.Count("mirror.toml") == 1 })
	before := w.origin.Count("")
	output := w.sh(`
		root=~/.atoms/cache; cd $root/` + id + `
		ls -lR $root; find $root -type f; du -s $root; grep -r needle $root; df .
		git status 2>&1 || true
		ls $root/` + catalog + `/any-class
		cd sub/dir; echo "in $(pwd -P)"; cd ../..
		cp -r . ~/copy; diff -r ~/copy ~/original; diff -r . ~/original
		mkdir ~/unpacked; tar -cf - . | tar -xf - -C ~/unpacked; diff -r ~/unpacked ~/original`)
	Contains(t, output, "a.txt:needle", "not a git repository", "in "+w.path(id, "sub/dir"), "-r--r--r--", "drwxr-xr-x")
	for _, name := range []string{".git", ".state", "unknown", catalog + "/HEAD", catalog + "/kind/slug", catalog + "/kind/slug@newest", id + "/absent", id + "/su"} {
		w.wantErrno(name, syscall.ENOENT)
	}
	Equal(t, "requests", w.origin.Count(""), before)
	Equal(t, "root", w.list("."), []string{"example-atoms", catalog, "schema-atoms"})
	Equal(t, "classes", w.list(catalog), []string{"kind"})
	Contains(t, w.sh("grep ' '$HOME/ /proc/mounts"), "fuse.atoms ro,nosuid,nodev")
}

func TestMmapAndSeek(t *testing.T) {
	w := newWorld(t)
	want := w.origin.Publish(id, Atom(id, atom.Published, tree))["sub/dir/big.txt"]
	w.mount()
	file := Must(os.Open(w.path(id, "sub/dir/big.txt")))
	defer file.Close()
	Must(file.Seek(-10, io.SeekEnd))
	Equal(t, "tail", string(Must(io.ReadAll(file))), want[len(want)-10:])
	private := Must(unix.Mmap(int(file.Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE))
	private[400_000] = '!'
	shared := Must(unix.Mmap(int(file.Fd()), 0, len(want), unix.PROT_READ, unix.MAP_SHARED))
	Equal(t, "shared", string(shared), want)
	Equal(t, "private", string(private), want[:400_000]+"!"+want[400_001:])
	Check(t, unix.Munmap(private))
	Check(t, unix.Munmap(shared))
}

func TestEveryWriteIsRefused(t *testing.T) {
	w := newWorld(t)
	w.publish(id, atom.Published, "x")
	w.mount()
	file, fresh := w.path(id, "a.txt"), w.path(id, "new")
	open := func(path string, flags int) error { _, err := unix.Open(path, flags, 0o644); return err }
	for name, err := range map[string]error{
		"write": open(file, os.O_WRONLY), "append": open(file, os.O_RDWR|os.O_APPEND), "create": open(fresh, os.O_CREATE|os.O_WRONLY),
		"open to truncate": open(file, os.O_TRUNC), "tmpfile": open(w.path(id), unix.O_TMPFILE|os.O_RDWR),
		"truncate": unix.Truncate(file, 0), "unlink": unix.Unlink(file), "rename": unix.Rename(file, fresh), "link": unix.Link(file, fresh),
		"symlink": unix.Symlink("a.txt", fresh), "mkdir": unix.Mkdir(fresh, 0o755), "mkdir at the top": unix.Mkdir(w.path("new"), 0o755),
		"rmdir": unix.Rmdir(w.path(id)), "mkfifo": unix.Mkfifo(fresh, 0o644), "chmod": unix.Chmod(file, 0o644), "chown": unix.Chown(file, 1, 1),
		"utimes": unix.Utimes(file, nil), "setxattr": unix.Setxattr(file, "user.x", nil, 0), "removexattr": unix.Removexattr(w.path(id), "user.atoms.source"),
	} {
		Equal[error](t, name, err, syscall.EROFS)
	}
}

func TestAttributes(t *testing.T) {
	w := newWorld(t)
	files := w.publish(id, atom.Adopted, "x")
	w.mount()
	info := w.report(0, "cache", "fetch", id).Atoms[0]
	Equal(t, "mtime", Must(os.Stat(w.path(id, "a.txt"))).ModTime().Unix(), info.CachedAt.Unix())
	got, buffer := map[string]string{}, make([]byte, 1000)
	for name := range strings.FieldsFuncSeq(string(buffer[:Must(unix.Listxattr(w.path(id), buffer))]), func(r rune) bool { return r == 0 }) {
		value := make([]byte, Must(unix.Getxattr(w.path(id), name, nil)))
		got[name] = string(value[:Must(unix.Getxattr(w.path(id), name, value))])
	}
	Equal(t, "xattrs", got, map[string]string{
		"user.atoms.lifecycle": "adopted", "user.atoms.content_hash": files.Hash(), "user.atoms.source": w.origin.URL + "/",
		"user.atoms.cached_at": info.CachedAt.Format(time.RFC3339), "user.atoms.verification": "verified",
	})
	for name, want := range map[string]error{"user.atoms.other": syscall.ENODATA, "security.selinux": syscall.ENOTSUP, "user.atoms.source": syscall.ERANGE} {
		_, err := unix.Getxattr(w.path(id), name, buffer[:1])
		Equal(t, name, err, want)
	}
}

// The kernel may drop a cached page at any time, and on hosts that reclaim memory ahead of need it does so every few
// seconds. So the tree is small, and one walk in several must be quiet. A mount that caches too little has none.
func TestWarmReadsAndWalksSendNoRequest(t *testing.T) {
	w := newWorld(t)
	assets := Files{}
	for i := range 9 {
		assets[fmt.Sprintf("dir%d/%d.txt", i%3, i)] = Filler(fmt.Sprint(i), 5000)
	}
	for n := range 5 {
		w.origin.Publish(numbered(n), Atom(numbered(n), atom.Published, assets))
		w.expect(0, "cache", "fetch", numbered(n))
	}
	server := w.mount()
	walk := func() { Equal(t, "files", len(Must(Read(os.DirFS(w.root)))), 50) }
	walk()
	Equal(t, "cold requests", w.mount().Requests > 100, true)
	Eventually(t, "a walk sends no request", func() bool {
		before := w.mount().Requests
		walk()
		return w.mount().Requests == before
	})

	// A stopped server also shows up any request that it does not count.
	for range 4 {
		walk()
		Check(t, syscall.Kill(server.PID, syscall.SIGSTOP))
		rescue := time.AfterFunc(Patience, func() { _ = syscall.Kill(server.PID, syscall.SIGCONT) })
		walk()
		if rescue.Stop() {
			Check(t, syscall.Kill(server.PID, syscall.SIGCONT))
			return
		}
	}
	t.Error("no walk ended while the server was stopped")
}

func TestListingsFollowArrivalsAndPurges(t *testing.T) {
	w := newWorld(t)
	w.mount()
	for n := range 200 { // more than one reply holds
		Equal(t, "atoms listed", len(w.list(catalog+"/kind")), n)
		w.want(numbered(n), w.publish(numbered(n), atom.Draft, "x"))
	}
	held := Must(os.Open(w.path(catalog, "kind")))
	defer held.Close()
	Must(held.Readdirnames(-1))
	w.expect(0, "cache", "purge", numbered(7))
	Must(held.Seek(0, io.SeekStart))
	Equal(t, "after a rewind", len(Must(held.Readdirnames(-1))), 199)
	Equal(t, "after a purge", len(w.list(catalog+"/kind")), 199)
	w.expect(0, "cache", "purge", "--all", "--yes")
	Equal(t, "classes", w.list(catalog), nil)
}

func TestBrowsingFetchesTheIndexAlone(t *testing.T) {
	w := newWorld(t)
	files := w.publish(id, atom.Published, "x")
	w.origin.Put("exports/catalog.json", `[{"class": "kind", "slug": "slug@1.0.0"}, {"class": "more", "slug": "b@1.0.0"}]`)
	w.mount("--browse")
	Equal(t, "ls", w.sh("cd ~/.atoms/cache; ls "+catalog+" "+catalog+"/kind"), catalog+":\nkind\nmore\n\n"+catalog+"/kind:\nslug@1.0.0\n")
	Equal(t, "requests", []int{w.origin.Count("catalog.json"), w.origin.Count("@")}, []int{1, 0})
	w.wantErrno(catalog+"/more/b@1.0.0", syscall.ENOENT) // This index tells no lifecycles, so a lookup has to ask.
	w.want(id, files)
}

func TestBrowsingFetchesAnAtomOnlyAtALookInside(t *testing.T) {
	w := newWorld(t)
	files := Simple(id, atom.Retired, "x").In(id)
	for i := range 153 {
		files = files.And(Simple(numbered(i), atom.Draft, fmt.Sprint("text ", i)).In(numbered(i)))
	}
	w.origin.Put("catalog.tar.gz", files.TarGz(""))
	w.configure("cache.browse = true", fmt.Sprintf("[[source]]\ncatalog = %q\nurl = '%s/catalog.tar.gz'", catalog, w.origin.URL))
	Equal(t, "the mount browses", w.mount().Browse, true)
	shown := w.sh("cd ~/.atoms/cache/" + catalog + "; ls -l --color=always . kind; compgen -d kind/n1")
	Equal(t, "atoms shown, and the year 1970", []int{strings.Count(shown, "drwx"), strings.Count(shown, " 1970 ")}, []int{1 + 153, 0})
	Must(unix.Listxattr(w.path(numbered(1)), nil))
	Equal(t, "entries", len(w.report(0, "cache", "list").Atoms), 0)

	w.wantErrno(id, syscall.EACCES)
	w.wantErrno(numbered(153), syscall.ENOENT)
	Equal(t, "a look inside", w.sh("cd "+w.path(numbered(7))+"; ls; cat a.txt; pwd -P"), "a.txt\natom.toml\ntext 7"+w.path(numbered(7))+"\n")
	Must(unix.Getxattr(w.path(numbered(8)), "user.atoms.lifecycle", nil))
	Equal(t, "entries", len(w.report(0, "cache", "list").Atoms), 2)
}

func TestABrowsedAtomThatIsGoneIsNoEmptyFolder(t *testing.T) {
	w := newWorld(t)
	Files{"ATOMS.yml": "name: own", "atoms/tool/a.json": `{"version": "1.0.0"}`, "atoms/tool/b.json": "{,}"}.Write(t, w.home+"/own")
	w.configure("[[source]]\ncatalog = 'own'\nurl = '~/own'")
	log := w.mount("--browse").Log
	Equal(t, "listed", w.sh("ls -d .atoms/cache/own/tool/*"), ".atoms/cache/own/tool/a@1.0.0\n")
	w.awaitLog("atoms/tool/b.json") // It gets there through the supervisor.
	Contains(t, string(Must(os.ReadFile(log))), "atoms/tool/b.json")
	w.sh("sed -i s/1.0.0/1.1.0/ own/atoms/tool/a.json")
	w.check(1, w.shell("cp -r .atoms/cache/own/tool/a@1.0.0 copy"))
	w.wantErrno("own/tool/a@1.0.0", syscall.ENOENT)
}

func TestGrepOverABrowsedCatalogMakesOneRequest(t *testing.T) {
	t.Parallel()
	g := newGitHub(t)
	g.serve("brand-atoms", brandArchive())
	w := g.freshWorld(t)
	w.mount("--browse")
	Contains(t, w.sh("cd ~/.atoms/cache; grep -rl '^id: nord$' brand-atoms"), "brand-atoms/palette/nord@1.0.0/atom.yaml\n")
	Equal(t, "requests", g.Count(""), 1)
}

func TestTheGoPackageBrowses(t *testing.T) {
	for _, mounted := range []bool{false, true} {
		t.Run(fmt.Sprint("mounted=", mounted), func(t *testing.T) {
			w := newWorld(t)
			if mounted {
				w.mount()
			}
			Equal(t, "without Browse", Must(fs.Glob(w.library(atomcache.Options{}), "example-atoms/*/*")), nil)
			library := w.library(atomcache.Options{Browse: true})
			Equal(t, "classes", Must(fs.Glob(library, "example-atoms/*")), []string{"example-atoms/guide", "example-atoms/json-schema"})
			entries := Must(fs.ReadDir(library, "example-atoms/guide"))
			Equal(t, "the first that is not retired", Must(entries[0].Info()).Name(), "hello@0.5.0")
			Equal(t, "entries", len(w.report(0, "cache", "list").Atoms), 0)
		})
	}
}

func TestAliasesFollowRefreshesRetirementsAndNewServers(t *testing.T) {
	w := newWorld(t)
	version := func(number string) string { return catalog + "/kind/slug@" + number }
	var index []string
	release := func(number string) {
		w.publish(version(number), atom.Published, number)
		index = append(index, `{"class": "kind", "slug": "slug@`+number+`"}`)
		w.origin.Put("exports/catalog.json", "["+strings.Join(index, ",")+"]")
	}
	read := func(query string) string { return string(Must(os.ReadFile(w.path(version(query), "a.txt")))) }
	for _, number := range []string{"1.2.0", "1.10.0", "2.0.0", "3.0.0-rc.1"} {
		release(number)
	}
	w.mount()
	Equal(t, "read", []string{read("latest"), read("1"), read("1.2")}, []string{"2.0.0", "1.10.0", "1.2.0"})
	Equal(t, "link", Must(os.Readlink(w.path(version("1")))), "slug@1.10.0")
	Equal(t, "listed", slices.Sorted(slices.Values(w.list(catalog+"/kind"))), []string{"slug@1.10.0", "slug@1.2.0", "slug@2.0.0"})
	w.wantErrno(version("4"), syscall.ENOENT)

	read("1")
	w.publish(version("1.10.0"), atom.Retired, "1.10.0")
	w.expect(1, "cache", "fetch", "--refresh", version("1.10.0"))
	Equal(t, "after a retirement", read("1"), "1.2.0")

	read("latest")
	release("2.1.0")
	w.expect(0, "cache", "fetch", "--refresh", version("latest"))
	Equal(t, "after a refresh", read("latest"), "2.1.0")

	read("latest")
	release("2.2.0")
	w.reload()
	Equal(t, "after a reload", read("latest"), "2.2.0")
}
