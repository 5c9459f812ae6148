//go:build linux

package integration

import (
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestFetchesPurgesAndAMountShareOneRoot(t *testing.T) {
	w := newWorld(t)
	needFUSE(t)
	files := w.origin.Publish(id, Atom(id, atom.Published, tree))
	var stop atomic.Bool
	var purging, fetching sync.WaitGroup
	defer purging.Wait()
	defer stop.Store(true)
	succeed := func(args ...string) {
		if r := w.run(args...); r.code != 0 {
			t.Errorf("%v: exit code %d: %s", args, r.code, r.stderr)
		}
	}
	purging.Go(func() {
		for i := 0; i < 1000 && !stop.Load(); i++ {
			succeed("cache", "purge", id)
			succeed("cache", "purge", "--all", "--yes")
		}
	})
	for range 20 {
		fetching.Go(func() {
			for range 3 {
				succeed("cache", "fetch", id)
			}
		})
	}
	Eventually(t, "the fetches begin", func() bool { return w.origin.Count(id) > 0 })
	succeed("mount")
	w.want(id, files)
	fetching.Wait()
	stop.Store(true)
	purging.Wait()

	w.expect(0, "cache", "fetch", id)
	w.unmount()
	w.want(id, files)
	Equal(t, "copies", w.sh("find .atoms/cache -name big.txt"), ".atoms/cache/"+id+"/sub/dir/big.txt\n")
}

func TestKillingALocksHolderFreesTheRest(t *testing.T) {
	w := newWorld(t, "network.timeout_seconds = 60")
	files := w.publish(id, atom.Published, "x")
	w.origin.Break(Times(1, Hang))
	holder := w.start(binary, "cache", "fetch", id)
	Eventually(t, "the holder asks", func() bool { return w.origin.Count(id) == 1 })
	var waiters []*process
	for range 5 {
		waiters = append(waiters, w.start(binary, "cache", "fetch", id))
	}
	w.publish(numbered(1), atom.Published, "x")
	w.expect(0, "cache", "fetch", numbered(1))
	Equal(t, "requests while it is held", w.origin.Count(id), 1)
	Check(t, holder.Process.Kill())
	w.check(-1, holder)
	for _, waiter := range waiters {
		w.check(0, waiter)
	}
	w.want(id, files)
	Equal(t, "downloads", w.origin.Count(id+"/a.txt"), 1)
}

func TestPurgeSparesWhatIsNoCache(t *testing.T) {
	w := newWorld(t)
	Files{".bashrc": "x", "project/go.mod": "x", "project/cmd/app/main.go": "x", "tidy/docs/guide/intro/a.md": "x"}.Write(t, w.home)
	for _, path := range []string{"~", "~/project", "~/tidy"} {
		Simple(id, atom.Draft, "x").Write(t, strings.Replace(path, "~", w.home, 1)+"/"+id)
		w.configure("cache.path = '" + path + "'")
		before := Must(Read(os.DirFS(w.home)))
		for _, what := range []string{"--all --yes", "--lifecycle draft", id} {
			Contains(t, w.expect(4, strings.Fields("cache purge "+what)...).stderr, "is not an atom cache")
		}
		Equal(t, "files", Must(Read(os.DirFS(w.home))), before)
	}
}

func TestTheRootHoldsNoAbsolutePath(t *testing.T) {
	w := newWorld(t)
	files := Simple(id, atom.Draft, "x")
	files.Write(t, w.home+"/source/"+id)
	w.configure(sourceAt("~/source"))
	w.expect(1, "cache", "fetch", id, numbered(1))
	for name, content := range Must(Read(os.DirFS(w.root))) {
		Equal(t, "paths in "+name, strings.Contains(content, w.home), false)
	}
	w.sh("cp -r .atoms/cache copy")
	Equal(t, "source, in a copy", w.report(0, "cache", "inspect", "--cache-dir", "copy", id).Atoms[0].Source, w.home+"/source")
}
