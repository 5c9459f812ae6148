//go:build linux

package integration

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

const churnAtoms = 12

// edition is one of the versions that atom n goes through. Every fourth atom is large.
func edition(n, version int) Files {
	label := fmt.Sprintf("atom %d version %d", n, version)
	size := []int{300_000, 2000, 5000, 100}[n%4] + version
	return Unhashed(numbered(n), atom.Draft, Files{"a.txt": Filler(label, size), "sub/b.txt": label}, fmt.Sprintf("# %d", version))
}

func (w *world) publishEdition(version int) (ids []string) {
	for n := range churnAtoms {
		w.origin.Publish(numbered(n), edition(n, version))
		ids = append(ids, numbered(n))
	}
	return ids
}

// The atoms have no hash, so only the store's own care keeps them whole.
func (w *world) wantWholeEntries(versions int) {
	w.t.Helper()
	for n := range churnAtoms {
		if _, err := w.beneath.Stat(numbered(n)); err != nil {
			continue
		}
		got, whole := Must(Read(os.DirFS(w.path(numbered(n))))), false
		for version := range versions {
			whole = whole || maps.Equal(got, edition(n, version))
		}
		if !whole {
			w.t.Fatalf("%s is no version that was published: %.60q", numbered(n), got)
		}
	}
}

func TestKillsAtRandomMomentsLeaveWholeEntries(t *testing.T) {
	w := newWorld(t)
	w.mount()
	w.unmount()
	const versions = 3
	ids := w.publishEdition(0)
	commands := [][]string{
		slices.Concat([]string{"cache", "fetch"}, ids), slices.Concat([]string{"cache", "fetch", "--refresh"}, ids),
		slices.Concat([]string{"cache", "purge"}, ids),
	}
	chance, wanted, kills, withDebris := rand.New(rand.NewPCG(*Seed, 0)), 40, 0, 0
	if *Long {
		wanted = 500
	}
	for round := 0; kills < wanted; round++ {
		if round == 10*wanted {
			t.Fatalf("only %d of %d commands were still at work when they were killed", kills, round)
		}
		kind := chance.IntN(len(commands))
		w.expect(0, commands[[]int{2, 0, 0}[kind]]...) // so that it has work to do
		w.publishEdition(round % versions)
		if w.killDuring(commands[kind], round%4 == 0, chance.IntN(churnAtoms)) {
			kills++
		}
		w.wantWholeEntries(versions)
		if left, _ := os.ReadDir(w.path(".state/work")); len(left) > 0 {
			withDebris++
		}
		w.expect(0, "cache", "verify")
	}
	t.Logf("%d kills; %d rounds left debris", kills, withDebris)
	Equal(t, "some kills came during the work", withDebris > 0, true)
	w.expect(0, "cache", "prune")
	Equal(t, "debris", w.sh("find .atoms/cache/.state/work -mindepth 1"), "")
}

// killDuring kills the command, or the server that does its work, once it has rewritten or removed
// so many records. Going by its progress, and not by a clock, makes the test independent of the
// machine's load. It reports whether the command was still at work.
func (w *world) killDuring(command []string, mounted bool, records int) bool {
	var server ops.Mount
	if mounted {
		server = w.mount()
		defer w.unmount()
	}
	before := w.recordInodes()
	p := w.start(binary, command...)
	for deadline := time.Now().Add(Patience); alive(p.Process.Pid) && time.Now().Before(deadline); {
		changed := 0
		for n, now := range w.recordInodes() {
			if now != before[n] {
				changed++
			}
		}
		if changed > records {
			break
		}
		time.Sleep(50 * time.Microsecond)
	}
	if mounted {
		Check(w.t, syscall.Kill(p.Process.Pid, syscall.SIGSTOP)) // or it would finish the job itself
		w.killAll(server)
	}
	_ = p.Process.Kill()
	return p.wait().code == -1
}

// recordInodes has 0 for an atom without a record.
func (w *world) recordInodes() (inodes [churnAtoms]uint64) {
	for n := range inodes {
		if info, err := w.beneath.Stat(".state/records/" + numbered(n) + ".json"); err == nil {
			inodes[n] = inode(info)
		}
	}
	return inodes
}
