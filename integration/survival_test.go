//go:build linux

package integration

import (
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func (w *world) reload() { w.expect(0, "reload") }

// replacements are the ways in which one server follows another.
var replacements = map[string]func(*world){"a kill": (*world).killServer, "a reload": (*world).reload}

// readAgain makes the kernel ask the server for the file's bytes.
func readAgain(file *os.File) (string, error) {
	if err := unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED); err != nil {
		return "", err
	}
	data, err := io.ReadAll(io.NewSectionReader(file, 0, 1<<30))
	return string(data), err
}

// readMapping has the kernel touch the pages, so that a failure is an error and not SIGBUS.
func readMapping(mapping []byte) (string, error) {
	data := make([]byte, len(mapping))
	local, remote := unix.Iovec{Base: &data[0]}, unix.RemoteIovec{Base: uintptr(unsafe.Pointer(&mapping[0])), Len: len(mapping)}
	local.SetLen(len(data))
	n, err := unix.ProcessVMReadv(os.Getpid(), []unix.Iovec{local}, []unix.RemoteIovec{remote}, 0)
	return string(data[:max(n, 0)]), err
}

// keptFiles counts the files that are staged, or kept as content.
func (w *world) keptFiles() (count int) {
	files, err := Read(Must(fs.Sub(w.beneath.FS(), ".state")))
	if err != nil {
		return -1 // they are being removed
	}
	for name := range files {
		if strings.HasPrefix(name, "content/") || (strings.HasPrefix(name, "work/") && !isLease(name)) {
			count++
		}
	}
	return count
}

func TestWhatIsHeldOutlivesTheServer(t *testing.T) {
	for name, replaceServer := range replacements {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			many := Files{"sub/dir/a.txt": "deep"}
			for i := range 900 {
				many[fmt.Sprintf("%040d", i)] = ""
			}
			w.origin.Publish(id, Atom(id, atom.Published, many))
			w.expect(0, "cache", "fetch", id)
			w.mount()
			listing := Must(os.Open(w.path(id)))
			defer listing.Close()
			listed := Must(listing.Readdirnames(10))
			shell := w.shell(`cd ` + w.path(id, "sub/dir") + `; touch ~/inside
				for _ in {1..6000}; do [ -e ~/replaced ] && break; sleep 0.01; done
				env pwd -P; ls; cat a.txt`)
			Eventually(t, "the shell is inside", func() bool { _, err := os.Stat(w.home + "/inside"); return err == nil })

			held, mappings := map[*os.File]string{}, map[string][]byte{}
			for n, size := range []int{100, 100, 100, 700_000, 700_000, 700_000} {
				text := w.publish(numbered(n), atom.Draft, Filler(numbered(n), size))["a.txt"]
				file := Must(os.Open(w.path(numbered(n), "a.txt")))
				defer file.Close()
				held[file], mappings[text] = text, Must(unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED))
				w.publish(numbered(n), atom.Draft, "newer")
			}
			w.expect(0, "cache", "purge", numbered(0), numbered(3))
			w.expect(0, "cache", "fetch", "--refresh", numbered(1), numbered(4))
			w.origin.Break(Down)
			replaceServer(w)
			w.expect(0, "cache", "purge", numbered(2)) // by a server that has never opened it
			w.expect(0, "cache", "prune")
			replaceServer(w)

			Files{"replaced": ""}.Write(t, w.home)
			Equal(t, "the shell", w.check(0, shell).stdout, w.path(id, "sub/dir")+"\na.txt\ndeep")
			Equal(t, "names listed", len(listed)+len(Must(listing.Readdirnames(-1))), 902)
			Check(t, listing.Close())
			for text, mapping := range mappings {
				Equal(t, "mapped", Must(readMapping(mapping)), text)
				Check(t, unix.Munmap(mapping))
			}
			for file, text := range held {
				Equal(t, "held open", Must(readAgain(file)), text)
				Check(t, file.Close())
			}
			w.wantErrno(numbered(2), syscall.EHOSTUNREACH)
			w.expect(0, "cache", "purge", "--all", "--yes")
			Eventually(t, "the old files are deleted", func() bool { return w.keptFiles() == 0 })
		})
	}
}

func TestAWaitingLookupOutlivesTheServer(t *testing.T) {
	for name, replaceServer := range replacements {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, "network.timeout_seconds = 60")
			w.publish(id, atom.Published, "text")
			hold, release := Gate()
			defer release()
			w.origin.Break(hold)
			w.mount()
			patient, quitter := w.start("cat", w.path(id, "a.txt")), w.start("cat", w.path(id, "a.txt"))
			for range 3 {
				w.awaitWaiters(1)
				replaceServer(w)
			}
			Check(t, quitter.Process.Kill())
			w.check(-1, quitter)
			release()
			Equal(t, "read", w.check(0, patient).stdout, "text")
		})
	}
}

func TestAPrivateBindMountOutlivesTheServer(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	w := newWorld(t)
	w.mount()
	defer w.unmount()
	job := w.home + "/job"
	Check(t, os.Mkdir(job, 0o755))
	bind(t, w.root, job)
	defer func() { Check(t, syscall.Unmount(job, 0)) }()
	w.killServer()
	w.publish(id, atom.Published, "text")
	Equal(t, "read", w.sh("cat job/"+id+"/a.txt"), "text")
}

func TestTheNextServerVerifiesAgain(t *testing.T) {
	w := newWorld(t, noRetries)
	w.mount()
	held := map[atom.Lifecycle]*os.File{}
	for n, lifecycle := range []atom.Lifecycle{atom.Published, atom.Draft} {
		w.publish(numbered(n), lifecycle, "good")
		w.expect(0, "cache", "fetch", numbered(n))
		held[lifecycle] = Must(os.Open(w.path(numbered(n), "a.txt")))
		defer held[lifecycle].Close()
		Check(t, w.beneath.Chmod(numbered(n)+"/a.txt", 0o644))
		Check(t, w.beneath.WriteFile(numbered(n)+"/a.txt", []byte("evil"), 0))
	}
	w.publish(numbered(1), atom.Draft, "next")
	w.killServer()
	Equal(t, "fetched again", Must(readAgain(held[atom.Published])), "good")
	_, err := readAgain(held[atom.Draft])
	Contains(t, fmt.Sprint(err), syscall.EIO.Error())
}

func TestAnOpenDraftOutlivesAnotherProcessReplacingIt(t *testing.T) {
	w := newWorld(t)
	text := w.publish(id, atom.Draft, Filler("old", 700_000))["a.txt"]
	w.mount()
	held := Must(os.Open(w.path(id, "a.txt")))
	defer held.Close()
	Eventually(t, "its files are kept", func() bool { return w.stored(id) && w.keptFiles() == 2 })
	Check(t, w.beneath.RemoveAll(id))
	w.publish(id, atom.Draft, "new")
	Equal(t, "held open", Must(readAgain(held)), text)
}

func TestAnOpenFileOfAnEarlierServerOutlivesAJobsPurge(t *testing.T) {
	w := jobWorld(t)
	text := w.publish(id, atom.Published, Filler("published", 700_000))["a.txt"]
	w.mount()
	held := Must(os.Open(w.path(id, "a.txt")))
	defer held.Close()
	Eventually(t, "it is stored", func() bool { return w.stored(id) })
	leases := func() []string { return Must(fs.Glob(w.beneath.FS(), ".state/work/*/leases/*")) }
	earlier := leases()
	w.expect(0, "reload")
	Eventually(t, "the earlier server's lease ends", func() bool { return !slices.Contains(leases(), earlier[0]) })
	w.origin.Break(Down)
	w.expect(0, "run", "atoms", "cache", "purge", id)
	Equal(t, "stored", w.stored(id), false)
	Equal(t, "held open", Must(readAgain(held)), text)
}

func TestARequestThatKillsEachServerGetsEIO(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 60")
	files := w.publish(numbered(1), atom.Published, "x")
	supervisor := w.mount().SupervisorPID
	w.crashes = true
	var kills atomic.Int64
	w.origin.Break(Only(id, func(_ http.ResponseWriter, r *http.Request) bool {
		_ = syscall.Kill(w.report(0, "status").PID, syscall.SIGKILL)
		kills.Add(1)
		<-r.Context().Done()
		return true
	}))
	Contains(t, w.check(1, w.start("cat", w.path(id, "a.txt"))).stderr, "Input/output error")
	Equal(t, "a few tries", kills.Load() > 1 && kills.Load() <= 16, true)
	w.want(numbered(1), files)
	Equal(t, "supervisor", w.mount().SupervisorPID, supervisor)
	w.awaitLog("servers kept dying")
}

func TestAnAbortedConnectionIsMountedAnew(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	w := newWorld(t)
	files := w.publish(id, atom.Draft, "x")
	w.mount()
	defer w.unmount()
	w.crashes = true
	w.want(id, files)
	connections := t.TempDir()
	need(t, syscall.Mount("fusectl", connections, "fusectl", 0, "") == nil, "fusectl")
	defer func() { Check(t, syscall.Unmount(connections, 0)) }()
	device := strings.TrimSpace(w.sh("stat -c %d " + w.root))
	Check(t, os.WriteFile(connections+"/"+device+"/abort", []byte("1"), 0))
	Eventually(t, "a new server answers", func() bool { return w.report(0, "status").Restarts == 1 })
	w.want(id, files)
	Equal(t, "mounts", w.mountCount(), 1)
}

func TestMoreAtomsThanStayOpen(t *testing.T) {
	const count = 2200
	w := newWorld(t)
	w.configure(sourceAt(w.home + "/source"))
	for n := range count {
		Simple(numbered(n), atom.Published, numbered(n)).Write(t, w.home+"/source/"+numbered(n))
	}
	w.mount()
	var held [2]*os.File
	for n := range count {
		file := Must(os.Open(w.path(numbered(n), "a.txt")))
		if n < len(held) {
			held[n] = file
			defer file.Close()
		} else {
			Check(t, file.Close())
		}
	}
	Check(t, os.RemoveAll(w.home+"/source/"+numbered(0)))
	w.expect(0, "cache", "purge", numbered(0))
	w.wantErrno(numbered(0), syscall.ENOENT)
	for n, file := range held {
		Equal(t, "held open", Must(readAgain(file)), numbered(n))
	}
}
