//go:build linux

package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// holder is a reader that holds a file, a mapping and a folder while it opens others.
type holder struct {
	w      *world
	chance *rand.Rand
	valid  *[churnAtoms]map[string]bool
	steps  atomic.Int64
	held   []holding
}

type holding struct {
	n            int
	file, folder *os.File
	mapping      []byte
	text         string // empty until it is first read, which may be many servers later
}

func (h *holder) step() error {
	if len(h.held) < 4 {
		return h.hold(h.chance.IntN(churnAtoms))
	}
	i := h.chance.IntN(len(h.held))
	err := h.check(&h.held[i])
	if h.chance.IntN(4) == 0 {
		h.held[i].release()
		h.held = slices.Delete(h.held, i, i+1)
	}
	return err
}

func (h *holder) hold(n int) (err error) {
	held := holding{n: n}
	defer func() { h.held = append(h.held, held) }()
	if held.file, err = os.Open(h.w.path(numbered(n), "a.txt")); err != nil {
		return err
	}
	if held.folder, err = os.Open(h.w.path(numbered(n))); err != nil {
		return err
	}
	info, err := held.file.Stat()
	if err == nil {
		held.mapping, err = unix.Mmap(int(held.file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	}
	return err
}

func (h *holder) check(held *holding) error {
	_ = unix.Madvise(held.mapping, unix.MADV_DONTNEED) // or the mapped pages would stay cached
	text, err := readAgain(held.file)
	if err != nil {
		return err
	}
	mapped, err := readMapping(held.mapping)
	if err != nil {
		return fmt.Errorf("mapping: %w", err)
	}
	if !h.valid[held.n][text] || mapped != text || (held.text != "" && held.text != text) {
		return fmt.Errorf("atom %d: read %.30q and mapped %.30q, after %.30q", held.n, text, mapped, held.text)
	}
	held.text = text
	if _, err := held.folder.Seek(0, 0); err != nil {
		return err
	}
	names, err := held.folder.Readdirnames(-1)
	if slices.Sort(names); err == nil && !slices.Equal(names, []string{"a.txt", "atom.toml", "sub"}) {
		err = fmt.Errorf("atom %d: listed %q", held.n, names)
	}
	return err
}

func (h holding) release() {
	_, _, _ = unix.Munmap(h.mapping), h.file.Close(), h.folder.Close()
}

func descriptors(pid int) int { return len(Must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid)))) }

func TestKillsAndReloadsUnderReaders(t *testing.T) {
	w := newWorld(t, "cache.draft_ttl_seconds = 0.2", "network.timeout_seconds = 60")
	var valid [churnAtoms]map[string]bool
	for n := range churnAtoms {
		valid[n] = map[string]bool{}
		for version := range 50 {
			valid[n][edition(n, version)["a.txt"]] = true
		}
	}
	w.publishEdition(0)
	w.crashes = true
	first := w.mount()
	Eventually(t, "the server has its work area", func() bool { return w.stored(".state/format") })
	before := []int{descriptors(first.SupervisorPID), descriptors(first.PID)}

	var stop atomic.Bool
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop.Store(true)
	holders := make([]*holder, 16)
	for i := range holders {
		h := &holder{w: w, chance: rand.New(rand.NewPCG(*Seed, uint64(i))), valid: &valid}
		holders[i] = h
		readers.Go(func() {
			for ; h.steps.Load() < 10_000_000 && !stop.Load() && !t.Failed(); h.steps.Add(1) {
				Equal(t, "a reader's error", fmt.Sprint(h.step()), "<nil>")
				time.Sleep(time.Duration(h.chance.IntN(10)) * time.Millisecond) // leaves the server a core
			}
			for _, held := range h.held {
				held.release()
			}
		})
	}

	rounds := 60
	if *Long {
		rounds = 600
	}
	chance := rand.New(rand.NewPCG(*Seed, 100))
	for round := 0; round < rounds && !t.Failed(); round++ {
		server, n := w.mount().PID, chance.IntN(churnAtoms)
		w.origin.Publish(numbered(n), edition(n, chance.IntN(50)))
		command := w.start(binary, [][]string{{"cache", "purge", numbered(n)}, {"cache", "fetch", "--refresh", numbered(n)}}[chance.IntN(2)]...)
		time.Sleep(time.Duration(chance.IntN(30_000)) * time.Microsecond) // so that the kill falls anywhere in the command
		if round%6 == 5 {
			w.reload()
		} else {
			Check(t, syscall.Kill(server, syscall.SIGKILL))
			Eventually(t, "the server dies", func() bool { return !alive(server) })
		}
		w.check(0, command)
		for _, h := range holders {
			steps := h.steps.Load()
			Eventually(t, "each reader goes on", func() bool { return h.steps.Load() > steps || t.Failed() })
		}
	}
	stop.Store(true)
	readers.Wait()

	last := w.mount()
	Equal(t, "kills and reloads", []int{last.Restarts, last.Reloads}, []int{rounds / 6 * 5, rounds / 6})
	w.expect(0, "cache", "purge", "--all", "--yes")
	w.origin.CloseClientConnections()
	Eventually(t, "no work file is left", func() bool { return w.keptFiles() == 0 })
	Eventually(t, "the kernel holds only the root, the catalog and the class", func() bool { return w.mount().Nodes <= 3 })
	Eventually(t, "the descriptors are as few as at first", func() bool {
		return descriptors(last.SupervisorPID) <= before[0] && descriptors(last.PID) <= before[1]+1 // It is the lease.
	})
}
