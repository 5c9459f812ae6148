package local

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/schedule"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestAnAtomThatAnotherProcessHasRemovedIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const evicted, kept = "cat/kind/evicted@1.0.0", "cat/kind/kept@1.0.0"
		root, tasks, changed := t.TempDir(), schedule.NewTasks(), make(chan atom.ID, 10)
		disk, other := Must(store.Open(root)), Must(store.Open(root))
		defer func() { tasks.Close(context.Background()); _, _ = disk.Close(), other.Close() }()
		atoms := New(disk, Options{
			Now: time.Now, Logger: slog.New(slog.DiscardHandler), Tasks: tasks, Changed: func(id atom.ID) { changed <- id },
		})
		held := map[string]*Version{}
		for _, id := range []string{evicted, kept} {
			Simple(id, atom.Published, "x").Write(t, root+"/"+id)
			held[id] = atoms.Load(Ref{ID: ID(id)}, false).Version
		}
		time.Sleep(90 * time.Second)
		Check(t, other.Remove(ID(evicted)))
		time.Sleep(time.Minute)
		Equal(t, "statuses", []Status{held[evicted].Status(), held[kept].Status()}, []Status{Replaced, Current})
		Equal(t, "changes that the mount hears of", len(changed), 1)

		held[evicted].Release()
		<-changed
		const closed = "cat/kind/closed@1.0.0" // The kernel may hold an atom of which the mount has no Version.
		disk.InUse.Add(store.Content(ID(closed), Simple(closed, atom.Published, "x").Described()))
		time.Sleep(time.Minute)
		Equal(t, "the next change", <-changed, ID(closed))
	})
}
