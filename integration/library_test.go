//go:build linux

package integration

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/fstest"

	"github.com/atomcache/atomcache"
	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

func (w *world) library(options atomcache.Options) *atomcache.Cache {
	options.Config, options.Root = w.home+"/.atoms/config.toml", w.root
	cache := Must(atomcache.Open(w.t.Context(), options))
	w.t.Cleanup(func() { Check(w.t, cache.Close()) })
	return cache
}

func mountedAndNot(t *testing.T, test func(t *testing.T, w *world), settings ...string) {
	t.Run("unmounted", func(t *testing.T) { test(t, newWorld(t, settings...)) })
	t.Run("mounted", func(t *testing.T) {
		w := newWorld(t, settings...)
		w.mount()
		test(t, w)
	})
}

func readAtom(fsys fs.FS, id string) (Files, error) { return Read(Must(fs.Sub(fsys, id))) }

func TestTheLibraryIsAFileSystem(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		assets := Files{"a": "1", "a.txt": "2", "empty": "", "sub/run.sh": "#!/bin/sh\n", "sub.txt": "3", "sub/dir/ü": "4"}
		files := w.origin.Publish(id, Atom(id, atom.Published, assets))
		cache := w.library(atomcache.Options{})
		var readers sync.WaitGroup
		for range 20 {
			readers.Go(func() { Equal(t, "files", Must(readAtom(cache, id)), files) })
		}
		readers.Wait()
		Equal(t, "downloads", w.origin.Count("a.txt"), 1)
		Check(t, fstest.TestFS(cache, id+"/atom.toml", id+"/sub/dir/ü"))
		Equal(t, "a script's mode", Must(fs.Stat(cache, id+"/sub/run.sh")).Mode(), 0o555)
		Equal(t, "as plain files", Must(Read(os.DirFS(Must(cache.Dir(t.Context(), id))))), files)
	})
}

func TestTheLibraryTellsEachRefusal(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		w.publish(id, atom.Published, "x")
		w.publish(numbered(1), atom.Retired, "x")
		w.origin.Publish(numbered(2), Simple(numbered(2), atom.Published, "x").With("a.txt", "altered"))
		w.origin.Break(Only("n3@", Down))
		cache := w.library(atomcache.Options{})
		for name, want := range map[string]atom.Kind{
			numbered(0): atom.NotFound, id + "/absent": atom.NotFound, id + "/a.txt/x": atom.NotFound, "unknown": atom.NotFound,
			".state": atom.NotFound, catalog + "/kind/HEAD": atom.NotFound, "../x": atom.Usage,
			numbered(1) + "/a.txt": atom.Withdrawn, numbered(2): atom.HashMismatch, numbered(3): atom.Unreachable,
		} {
			_, err := cache.Open(name)
			Equal(t, name, atom.KindOf(err), want)
			Equal(t, name+" does not exist", errors.Is(err, fs.ErrNotExist), want == atom.NotFound)
			Equal(t, name+" is forbidden", errors.Is(err, fs.ErrPermission), want == atom.Withdrawn)
		}
		_, err := cache.Dir(t.Context(), numbered(1))
		Equal(t, "Dir of a retired atom", errors.Is(err, fs.ErrPermission), true)
		_, err = cache.Dir(t.Context(), catalog)
		Refused(t, err, atom.Usage)
	}, noRetries)
}

func TestTheLibraryKeepsToALockFileAndToOffline(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		pinned := w.publish(id, atom.Draft, "pinned")
		w.sh("atoms cache lock " + id + " > atoms.lock")
		newer := w.publish(id, atom.Draft, "newer")
		w.publish(numbered(1), atom.Published, "x")

		locked := w.library(atomcache.Options{Lock: w.home + "/atoms.lock"})
		Equal(t, "pinned", Must(readAtom(locked, id)), pinned)
		_, err := locked.Open(numbered(1))
		Refused(t, err, atom.NotPinned)
		_, err = w.library(atomcache.Options{Offline: true}).Open(numbered(1))
		Refused(t, err, atom.Unreachable, "offline")
		Equal(t, "requests", w.origin.Count(numbered(1)), 0)

		w.expect(0, "cache", "fetch", id)
		w.want(id, newer)
		Equal(t, "once the name has moved on", Must(readAtom(locked, id)), pinned)
		w.want(id, newer)
	}, alwaysExpired)
}

func TestPruneSparesThePinsOfALibraryUntilItIsClosed(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		w.publish(id, atom.Draft, "pinned")
		w.sh("atoms add " + id)
		locked := w.library(atomcache.Options{Lock: w.home + "/atoms.lock"})
		w.publish(id, atom.Draft, "newer")
		w.expect(0, "cache", "fetch", id)
		Equal(t, "pruned while it is open", w.report(0, "cache", "prune").Pruned.Pinned, 0)
		Check(t, locked.Close())
		Equal(t, "pruned afterwards", w.report(0, "cache", "prune").Pruned.Pinned, 1)
	}, alwaysExpired)
}

func TestWhatIsPurgedFromAMountGoesWhenALibraryThatPinsItCloses(t *testing.T) {
	w := newWorld(t)
	w.mount()
	w.publish(id, atom.Published, "x")
	w.sh("atoms add " + id)
	locked := w.library(atomcache.Options{Lock: w.home + "/atoms.lock"})
	w.expect(0, "cache", "purge", id)
	content := func() int { return len(Must(fs.Glob(w.beneath.FS(), ".state/content/*"))) }
	Equal(t, "kept while it is open", content(), 1)
	Check(t, locked.Close())
	Equal(t, "kept afterwards", content(), 0)
}

func TestAnUnmountedLibraryHoldsNoEvictedAtomThatIsClosed(t *testing.T) {
	w := newWorld(t, "cache.max_size = 1")
	cache := w.library(atomcache.Options{})
	for i := range 3 {
		files := w.publish(numbered(i), atom.Published, fmt.Sprint(i))
		dir := Must(cache.Dir(t.Context(), numbered(i)))
		Equal(t, "files", Must(readAtom(cache, numbered(i))), files)
		Equal(t, "entries", Must(filepath.Glob(filepath.Dir(dir)+"/*")), []string{dir})
		Eventually(t, "nothing is kept of the one before", func() bool { return Must(filepath.Glob(w.path(".state/content/*"))) == nil })
	}
}

// onWrite runs for each line of a log.
type onWrite func()

func (do onWrite) Write(line []byte) (int, error) {
	do()
	return len(line), nil
}

func TestALibraryReadsAPinThatIsPurgedBeforeItCanOpenIt(t *testing.T) {
	w := newWorld(t)
	w.mount()
	files, purges := w.publish(id, atom.Deprecated, "x"), 0
	w.sh("atoms add " + id)
	purge := onWrite(func() { // The deprecation is logged between the fetch and the open.
		if purges++; purges == 1 {
			w.expect(0, "cache", "purge", id)
		}
	})
	locked := w.library(atomcache.Options{Lock: w.home + "/atoms.lock", Logger: slog.New(slog.NewTextHandler(purge, nil))})
	Equal(t, "the file", string(Must(fs.ReadFile(locked, id+"/a.txt"))), files["a.txt"])
	Equal(t, "fetches", purges, 2)
}

func TestALibraryFileKeepsItsBytesThroughARefresh(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		old := w.publish(id, atom.Draft, Filler("old", 1<<20))
		cache := w.library(atomcache.Options{})
		held := Must(cache.Open(id + "/a.txt"))
		defer held.Close()
		fresh := w.publish(id, atom.Draft, Filler("new", 1<<20))
		Equal(t, "a new open", Must(readAtom(cache, id)), fresh)
		Equal(t, "held open", string(Must(io.ReadAll(held))), old["a.txt"])
	}, alwaysExpired)
}

func TestTheLibraryOutlastsMountsAndUnmounts(t *testing.T) {
	w := newWorld(t)
	before := w.library(atomcache.Options{})
	w.mount()
	during := w.library(atomcache.Options{})
	files := w.publish(id, atom.Published, "good")
	Equal(t, "beneath the mount", Must(readAtom(before, id)), files)
	w.want(id, files)
	w.unmount()
	Files{"a.txt": "damaged"}.Write(t, w.path(id))
	Equal(t, "after the unmount", Must(readAtom(during, id)), files)
}

func TestDirStopsWaitingWhenItsContextEnds(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		w.origin.Break(Hang)
		ctx, cancel := context.WithCancel(t.Context())
		failure := make(chan error)
		cache := w.library(atomcache.Options{})
		go func() { _, err := cache.Dir(ctx, id); failure <- err }()
		Eventually(t, "the fetch begins", func() bool { return w.origin.Count(id) > 0 })
		cancel()
		Equal(t, "cancelled", errors.Is(<-failure, context.Canceled), true)
	}, "network.timeout_seconds = 60")
}

func TestCloseEndsADirThatWaits(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		w.origin.Break(Hang)
		failure, cache := make(chan error, 1), w.library(atomcache.Options{})
		go func() { _, err := cache.Dir(t.Context(), id); failure <- err }()
		Eventually(t, "the fetch begins", func() bool { return w.origin.Count(id) > 0 })
		Check(t, cache.Close())
		Eventually(t, "Dir returns", func() bool { return len(failure) > 0 })
		Equal(t, "closed", errors.Is(<-failure, fs.ErrClosed), true)
	}, "network.timeout_seconds = 600")
}

func TestTheLibraryTakesAliases(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		const hello = "example-atoms/guide/hello"
		cache := w.library(atomcache.Options{})
		for name, version := range map[string]string{hello: "1.0.0", hello + "@latest": "1.0.0", hello + "@0": "0.9.0"} {
			Equal(t, name, Must(readAtom(cache, name)), Must(readAtom(cache, hello+"@"+version)))
			Equal(t, name, Must(cache.Dir(t.Context(), name)), w.path(hello+"@"+version))
		}
		_, err := cache.Open(hello + "@7/hello.md")
		Equal(t, "no such version", errors.Is(err, fs.ErrNotExist), true)
	})
}

func TestUnderALockFileTheLibrarysAliasesChooseAmongItsPins(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		const hello = "example-atoms/guide/hello"
		w.sh("atoms add " + hello + "@0.9.0 example-atoms/json-schema/point")
		locked := w.library(atomcache.Options{Lock: w.home + "/atoms.lock"})
		Equal(t, "the latest", Must(readAtom(locked, hello)), Must(readAtom(locked, hello+"@0.9.0")))
		_, err := locked.Open(hello + "@1")
		Refused(t, err, atom.NotPinned)
	})
}

func TestUnderALockFileListingsHaveAPinWithoutAnEntry(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		backup := NewOrigin(t)
		pinned, retired := backup.Publish(id, Simple(id, atom.Draft, "pinned")), w.publish(numbered(1), atom.Retired, "x")
		w.publish(id, atom.Draft, "newer")
		lock := verify.LockFile{ID(id): {Files: pinned.Described()}, ID(numbered(1)): {Files: retired.Described()}}
		Files{"atoms.lock": string(lock.Encode())}.Write(t, w.home)
		w.expect(1, "cache", "fetch", numbered(1))
		locked := w.library(atomcache.Options{Lock: w.home + "/atoms.lock"})
		Equal(t, "the library's", Must(fs.Glob(locked, catalog+"/*/*")), []string{id})
	})

	w, backup := newWorld(t), NewOrigin(t)
	pinned := backup.Publish(id, Simple(id, atom.Draft, "pinned"))
	w.publish(id, atom.Draft, "newer")
	Files{"atoms.lock": string(verify.LockFile{ID(id): {Files: pinned.Described()}}.Encode())}.Write(t, w.home)
	w.configure(sourceAt(w.origin.URL), mirrorAt(backup.URL, 1))
	w.mount("--lock", "atoms.lock")
	w.want(id, pinned)
	for _, command := range []string{"list", "verify", "lock"} {
		Contains(t, w.expect(0, "cache", command).stdout, id)
	}

	w.unmount()
	w.publish(id, atom.Published, "published")
	w.expect(0, "cache", "fetch", id)
	w.mount("--lock", "atoms.lock")
	Equal(t, "purged as drafts", len(w.report(0, "cache", "purge", "--lifecycle", "draft").Atoms), 0)
}
