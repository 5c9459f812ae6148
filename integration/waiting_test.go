//go:build linux

package integration

import (
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func init() { roles["pestered reader"] = pesteredReader }

// pesteredReader opens a file once, with no retry, while its thread gets a signal every millisecond.
func pesteredReader(args []string) error {
	runtime.LockOSThread()
	thread := syscall.Gettid()
	signal.Notify(make(chan os.Signal, 1), syscall.SIGUSR1)
	go func() {
		for i := range 100_000 {
			_ = syscall.Tgkill(os.Getpid(), thread, []syscall.Signal{syscall.SIGURG, syscall.SIGUSR1}[i%2])
			time.Sleep(time.Millisecond)
		}
	}()
	fd, err := syscall.Open(args[0], os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	buffer := make([]byte, 100)
	n, err := syscall.Read(fd, buffer)
	fmt.Print(string(buffer[:max(n, 0)]))
	return err
}

// awaitWaiters returns when so many callers wait for a fetch besides its first.
func (w *world) awaitWaiters(count int64) {
	w.t.Helper()
	Eventually(w.t, "the readers are waiting", func() bool { return w.report(0, "status").SharedFetches >= count })
}

func TestConcurrentReadersShareOneDownloadAndHoldUpNoOtherAtom(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 60")
	files := w.publish(id, atom.Published, Filler("x", 100_000))
	hold, release := Gate()
	defer release()
	w.origin.Break(Only(id, hold))
	w.mount()
	var readers sync.WaitGroup
	for range 100 {
		readers.Go(func() {
			got, err := os.ReadFile(w.path(id, "a.txt"))
			Equal(t, "error", err, nil)
			Equal(t, "bytes", string(got), files["a.txt"])
		})
	}
	w.awaitWaiters(99)
	w.want(numbered(1), w.publish(numbered(1), atom.Published, "of the same class"))
	w.expect(0, "cache", "purge", numbered(1))
	release()
	readers.Wait()
	Equal(t, "requests", []int{w.origin.Count(id + "/atom.toml"), w.origin.Count(id + "/a.txt")}, []int{1, 1})
}

func TestSignalsDuringASlowFetch(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 60")
	w.publish(id, atom.Published, "text")
	hold, release := Gate()
	defer release()
	w.origin.Break(hold)
	w.mount()
	path := w.path(id, "a.txt")
	first := w.start("cat", path)
	Eventually(t, "the fetch begins", func() bool { return w.origin.Count(id) == 1 })
	pestered, later, quitter, patient := w.act("pestered reader", path), w.start("cat", path), w.act("pestered reader", path), w.start("cat", path)
	w.awaitWaiters(4)
	// These end while the origin still holds its answer back.
	for reader, fatal := range map[*process]syscall.Signal{first: syscall.SIGKILL, later: syscall.SIGTERM, quitter: syscall.SIGKILL} {
		Check(t, reader.Process.Signal(fatal))
		w.check(-1, reader)
	}
	release()
	Equal(t, "pestered", w.check(0, pestered).stdout, "text")
	Equal(t, "patient", w.check(0, patient).stdout, "text")
	Equal(t, "downloads", w.origin.Count(id+"/atom.toml"), 1)
}

func TestFetchingAgainWhatIsHeldOpenHoldsUpNobody(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 60")
	w.publish(id, atom.Published, "text")
	w.mount()
	w.want(numbered(1), w.publish(numbered(1), atom.Published, "x"))
	held := Must(os.Open(w.path(id, "a.txt")))
	defer held.Close()
	w.expect(0, "cache", "purge", id)
	hold, release := Gate()
	defer release()
	w.origin.Break(Only(id, hold))
	first, second := w.start("cat", held.Name()), w.start("cat", held.Name())
	w.awaitWaiters(1)
	w.expect(0, "cache", "purge", numbered(1))
	Check(t, second.Process.Kill())
	w.check(-1, second)
	release()
	Equal(t, "read", w.check(0, first).stdout, "text")
}

func TestASlowRefusalReachesEveryKindOfCall(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 60")
	w.publish(id, atom.Retired, "x")
	hold, release := Gate()
	defer release()
	w.origin.Break(hold)
	w.mount()
	var callers []*process
	for _, script := range []string{"stat %s", "cd %s", "ls %s", "cat %s/a.txt", "exec 3<%s"} {
		callers = append(callers, w.shell(fmt.Sprintf(script, w.path(id))))
	}
	w.awaitWaiters(4)
	release()
	for _, caller := range callers {
		Contains(t, caller.wait().stderr, "Permission denied")
	}
}
