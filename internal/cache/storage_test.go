package cache

import (
	"context"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/schedule"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

func numbered(i int) string { return fmt.Sprintf("%s/kind/n%d@1.0.0", catalog, i) }

func TestForeignEntriesAreVerifiedAndAdopted(t *testing.T) {
	r := newRig(t)
	r.origin.Break(Down)
	good := Simple(id, atom.Published, "1")
	good.With(".DS_Store", "x").Write(t, r.path(id))
	r.want(id, good)
	Equal(t, "record", Must(r.disk.ReadRecord(store.Name(ID(id)))).Permanent, true)
	Check(t, os.RemoveAll(r.root+"/.state/records"))
	r.want(id, good)

	Simple(numbered(1), atom.Published, "1").With("a.txt", "2").Write(t, r.path(numbered(1)))
	r.wantRefusal(numbered(1), atom.Corrupt, "hash mismatch")
	Equal(t, "kept", r.Listing.Has(ID(numbered(1))), false)
}

func TestAPinThatComesFirstDoesNotChangeHowAForeignEntryIsAdopted(t *testing.T) {
	for _, lifecycle := range []atom.Lifecycle{atom.Published, atom.Draft} {
		r := newRig(t)
		r.origin.Publish(id, Simple(id, lifecycle, "other"))
		found := Simple(id, lifecycle, "1")
		found.Write(t, r.path(id))
		Check(t, os.Chtimes(r.path(id)+"/"+atom.ManifestName, time.Time{}, r.clock.Now()))
		Equal(t, "pinned", Must(r.job(pinOf(found))), found)
		r.restart()
		r.want(id, found)
		Equal(t, "permanent", Must(r.disk.ReadRecord(store.Name(ID(id)))).Permanent, lifecycle == atom.Published)
	}
}

func TestACommandsPinDoesNotReplaceAPublishedEntryWithoutARecord(t *testing.T) {
	for _, lifecycle := range []atom.Lifecycle{atom.Published, atom.Draft} {
		r := newRig(t)
		pinned, found := r.origin.Publish(id, Simple(id, lifecycle, "other")), Simple(id, atom.Published, "1")
		found.Write(t, r.path(id))
		Equal(t, "pinned", Must(r.read(id, Request{Command: true, Pin: &verify.Pinned{Files: pinned.Described()}})), pinned)
		r.restart()
		r.want(id, found)
	}
}

func TestTheSourceSaysWhichUnhashedFilesBelongToAnEntryWithoutARecord(t *testing.T) {
	for _, heardBy := range []Request{{Command: true, RefreshSince: time.Now()}, {}} {
		r := newRig(t)
		files := Atom(id, atom.Published, Files{"a.txt": "1"}, "[spec]", `asset = "a.txt"`) // The hash is of that alone.
		files = r.origin.Publish(id, files.With("__pycache__/own.pyc", "the publisher's"))
		found := files.With("__pycache__/a.pyc", "a tool's")
		found.Write(t, r.path(id))
		Check(t, os.Chtimes(r.path(id)+"/"+atom.ManifestName, time.Time{}, r.clock.Now()))
		Equal(t, "at first", Must(r.read(id, Request{Command: true})), found)
		r.clock.Advance(25 * time.Hour)
		Must(r.read(id, heardBy))
		r.want(id, files)
	}
}

func TestFilesThatLookLikeLitterSurviveALostRecord(t *testing.T) {
	r := newRig(t)
	r.origin.Break(Down)
	files := Atom(id, atom.Published, Files{"sub/.gitkeep": "", "._x": "declared"})
	files.Write(t, r.path(id))
	r.want(id, files)
	r.want(id, files)
}

func TestEvictionKeepsARetirement(t *testing.T) {
	r := newRig(t, func(o *Options) { o.MaxSize = 1 })
	files := r.origin.Publish(id, Simple(id, atom.Retired, "x"))
	r.wantRefusal(id, atom.Withdrawn)
	files.Write(t, r.path(id)) // as a crash before the removal leaves it
	Equal(t, "evicted", Must(r.Upkeep.Prune(t.Context())).Evicted, 1)
	r.origin.Publish(id, Simple(id, atom.Draft, "x"))
	r.wantRefusal(id, atom.Withdrawn)
}

func TestADraftThatAnotherToolRefreshedIsAdopted(t *testing.T) {
	r := newRig(t)
	r.publish(id, atom.Draft, "1")
	r.origin.Break(Down)
	theirs := Simple(id, atom.Draft, "2")
	theirs.Write(t, r.path(id))
	r.want(id, theirs)
}

func TestEveryKindOfDamageIsRepaired(t *testing.T) {
	// The hash covers a.txt only.
	files := Unhashed(id, atom.Published, Files{"a.txt": "1", "b.txt": "2"}, "content_hash = '"+Files{"a": "1"}.Hash()+"'", "[spec]\nasset = 'a.txt'")
	for name, damaged := range map[string]Files{
		"covered": files.With("a.txt", "x"), "uncovered": files.With("b.txt", "x"), "missing": files.Without("b.txt"),
		"manifest":    files.With("atom.toml", files["atom.toml"]+"# x"),
		"no manifest": files.Without("atom.toml"), "consistent forgery": Simple(id, atom.Published, "x"),
	} {
		r := newRig(t)
		r.want(id, r.origin.Publish(id, files))
		Check(t, os.RemoveAll(r.path(id)))
		damaged.Write(t, r.path(id))
		r.want(id, files)
		Equal(t, name, filesBelow(r.path(id)), files)
		Equal(t, name+": repairs", r.Stats().Repairs, 1)
	}
}

func TestAFileThatAnotherToolAddsCostsTheAtomNothing(t *testing.T) {
	r := newRig(t)
	files := r.publish(id, atom.Published, "x")
	r.origin.Break(Down)
	Files{"__pycache__/a.pyc": "bytecode"}.Write(t, r.path(id))
	Check(t, os.Symlink("/nowhere", r.path(id)+"/link"))
	r.restart()
	r.want(id, files)
	_, strays, err := r.Upkeep.Verify(t.Context(), ID(id), false)
	Check(t, err)
	Equal(t, "strays", strays, []string{"__pycache__/a.pyc", "link"})
	Must(r.read(id, Request{Command: true}))
	Equal(t, "what a command leaves at the path", len(Must(os.ReadDir(r.path(id)))), len(files))
}

// exFAT lists docs/b as Docs/b if Docs came first.
func TestAFileThatTheDiskListsInAnotherSpellingIsNoStray(t *testing.T) {
	r := newRig(t)
	files := r.publish(id, atom.Published, "x").Described()
	Files{"A.TXT": "x"}.Write(t, r.path(id))
	Equal(t, "beside the atom's own", r.disk.Strays(ID(id), files), []string{"A.TXT"})
	Check(t, os.Remove(r.path(id)+"/a.txt"))
	Equal(t, "in its place", r.disk.Strays(ID(id), files), []string{})
}

func TestSilentRotIsCaughtByTheRead(t *testing.T) {
	r := newRig(t)
	files := r.publish(id, atom.Published, Filler("x", 1<<20))
	e := Must(r.get(id, Request{}))
	defer e.Release()
	rot(t, r.path(id)+"/a.txt")
	Equal(t, "read", Must(readEntry(e)), files)
	Equal(t, "read again", Must(readEntry(e)), files)
	Equal(t, "downloads", r.origin.Count("a.txt"), 2)
}

func TestAnOpenFileKeepsTheRepairedBytesWhenItsAtomIsPurged(t *testing.T) {
	r := newRig(t)
	files := r.publish(id, atom.Published, Filler("x", 1<<20))
	entry := Must(r.get(id, Request{}))
	defer entry.Release()
	rot(t, r.path(id)+"/a.txt")
	Must(r.read(id, Request{Command: true}))
	content := r.path(store.Content(ID(id), entry.Files()).Dir())
	Equal(t, "it is on disk once", os.SameFile(Must(os.Stat(r.path(id)+"/a.txt")), Must(os.Stat(content+"/a.txt"))), true)
	r.origin.Break(Down)
	Must(r.Upkeep.Purge(t.Context(), ID(id)))
	Equal(t, "what is open", Must(readEntry(entry)), files)
}

func TestEvictionTakesTheLeastRecentlyUsed(t *testing.T) {
	r := newRig(t, func(o *Options) { o.MaxSize = 1_600_000 })
	var files []Files
	arrive := func(i int) {
		r.clock.Advance(time.Second)
		files = append(files, r.publish(numbered(i), atom.Published, Filler(numbered(i), 500_000)))
	}
	arrive(0)
	arrive(1)
	open := Must(r.get(numbered(1), Request{}))
	defer open.Release()
	arrive(2)
	r.clock.Advance(time.Second)
	r.want(numbered(0), files[0])
	arrive(3)
	Equal(t, "cached", Must(r.Listing.Cached()), []atom.ID{ID(numbered(0)), ID(numbered(2)), ID(numbered(3))})
	Equal(t, "the open one", Must(readEntry(open)), files[1])
	Equal(t, "downloads of it", r.origin.Count("n1@1.0.0/a.txt"), 1)

	Must(r.Upkeep.Prune(t.Context()))
	r.origin.Publish(numbered(1), Simple(numbered(1), atom.Published, "other"))
	r.wantRefusal(numbered(1), atom.HashMismatch, "not the content that was published", "atoms cache purge")
}

func TestPinnedAtomsNeitherExpireNorGo(t *testing.T) {
	lock := verify.LockFile{}
	for i := range 3 {
		lock[ID(numbered(i))] = &verify.Pinned{Files: Simple(numbered(i), atom.Draft, "1").Described()}
	}
	r := newRig(t, func(o *Options) { o.MaxSize, o.Lock = 1, lock })
	for i := range 3 {
		r.publish(numbered(i), atom.Draft, "1")
	}
	r.origin.Publish(numbered(0), Simple(numbered(0), atom.Draft, "2"))
	r.origin.Publish(numbered(1), Simple(numbered(1), atom.Retired, "1"))
	r.clock.Advance(48 * time.Hour)
	r.want(numbered(0), Simple(numbered(0), atom.Draft, "1"))
	r.want(numbered(1), Simple(numbered(1), atom.Draft, "1")) // and starts the check
	r.wantRefusal(numbered(1), atom.Withdrawn)
	r.wantRefusal(id, atom.NotPinned)
	Equal(t, "evictions", r.Stats().Evictions, 0)
}

func TestArrivalsOverTheLimitDoNotEachWalkTheStore(t *testing.T) {
	r := newRig(t, func(o *Options) { o.MaxSize = 1 })
	r.publish(numbered(0), atom.Draft, "x")
	Simple(numbered(9), atom.Draft, "x").Write(t, r.path(numbered(9))) // Only a walk can find this one.
	r.clock.Advance(time.Second)
	r.publish(numbered(1), atom.Draft, "x")
	Equal(t, "cached", Must(r.Listing.Cached()), []atom.ID{ID(numbered(1)), ID(numbered(9))})
	r.clock.Advance(5 * time.Minute)
	r.publish(numbered(2), atom.Draft, "x")
	Equal(t, "after the next count", Must(r.Listing.Cached()), []atom.ID{ID(numbered(2))})
}

func TestKeysThatLapseStopCountingForCachedAtoms(t *testing.T) {
	signer := NewSigner("key", "ML-DSA-65")
	key := Must(verify.NewKey(signer.ID, "catalog-maintainer", signer.Algorithm, signer.PublicKey))
	key.ExpiresAt = new(Clock).Now().Add(30 * time.Second)
	r := newRig(t, func(o *Options) { o.Trust = map[string]verify.Trust{catalog: {Keys: []verify.Key{key}}} })
	r.want(id, r.origin.Publish(id, signer.SignBytes(Simple(id, atom.Published, "1"))))
	e := Must(r.get(id, Request{}))
	defer e.Release()
	Equal(t, "valid for", e.ValidFor(), 30*time.Second)
	r.clock.Advance(30 * time.Second)
	r.wantRefusal(id, atom.BadSignature, "key is expired")
	r.origin.Break(Down)
	r.wantRefusal(id, atom.BadSignature, "key is expired")
}

// A store without a folder takes no writes.
func TestMemoryServesWhatTheDiskRefusesWithinItsBound(t *testing.T) {
	r := newRig(t)
	r.stop()
	r.Cache = New(Must(store.Open(r.root+"/absent")), r.options)
	for i := range 4 {
		r.publish(numbered(i), atom.Published, Filler(numbered(i), 400_000))
	}
	r.publish(numbered(3), atom.Published, Filler(numbered(3), 400_000))
	Equal(t, "downloads", r.origin.Count("a.txt"), 4)
	Equal(t, "cached", Must(r.Listing.Cached()), []atom.ID{ID(numbered(2)), ID(numbered(3))})
	Equal(t, "within memory_size", r.Stats().MemoryBytes <= r.MemorySize, true)
	r.origin.Publish(id, Simple(id, atom.Published, Filler("big", 2<<20)))
	r.wantRefusal(id, atom.Storage, "memory_size")
	Contains(t, r.logged(), "served from memory")
}

func TestOneUserCannotTakeEveryFetchSlot(t *testing.T) {
	r := newRig(t)
	r.origin.Break(Only("/n", Hang))
	ctx, leave := context.WithCancel(t.Context())
	var flood sync.WaitGroup
	for i := range 500 {
		flood.Go(func() { _, _ = r.Get(ctx, ID(numbered(i)), Request{Caller: Caller{UID: 1}}) })
	}
	Eventually(t, "the slots fill", func() bool { return r.origin.Count("/n") == quota() })
	r.origin.Publish(id, Simple(id, atom.Draft, "1"))
	flood.Go(func() { _, _ = r.Get(ctx, ID(id), Request{Caller: Caller{UID: 1}}) })
	Eventually(t, "the busy user wants that atom too", func() bool { jobs, _ := r.lookups.Counts(); return jobs == 501 })
	Must(r.Get(t.Context(), ID(id), Request{Caller: Caller{UID: 2}})).Release()
	Must(r.Upkeep.Purge(t.Context(), ID(id)))
	leave()
	flood.Wait()
	Eventually(t, "only the fetches that began are left", func() bool {
		jobs, _ := r.lookups.Counts()
		return jobs == quota()
	})
	Equal(t, "requests", r.origin.Count("/n"), quota())
	r.tasks.Close(schedule.NoWait)
}

func TestRememberedMissesAndRefusalsAreBounded(t *testing.T) {
	r := newRig(t, func(o *Options) { o.NotFoundTTL, o.Logger = time.Hour, nil })
	for i := range maxRemembered + 200 {
		r.wantRefusal(numbered(i), atom.NotFound)
	}
	r.notFound.CleanUp()
	Equal(t, "misses", r.notFound.EstimatedSize() <= maxRemembered, true)
	Equal(t, "files", len(filesBelow(r.root+"/.state/refusals")) <= 1024, true)
}

func TestAnEntryWithoutARecordIsListedByItsManifest(t *testing.T) {
	r := newRig(t)
	for i, lifecycle := range []atom.Lifecycle{atom.Published, atom.Draft, atom.Retired, "unknown"} {
		files := Simple(numbered(i), lifecycle, "x")
		files.Write(t, r.path(numbered(i)))
		info := r.Listing.Summary(ID(numbered(i)))
		Equal(t, "lifecycle", info.Lifecycle, lifecycle)
		Equal(t, "size", info.Size, atom.TotalSize(files.Described()))
		Equal(t, "permanent", info.TTLStatus == "permanent", lifecycle == atom.Published || lifecycle == atom.Retired)
	}
}

// rot changes a byte of a file, and leaves its size and its time.
func rot(t *testing.T, name string) {
	before, data := Must(os.Stat(name)), Must(os.ReadFile(name))
	data[len(data)/2]++
	Check(t, os.Chmod(name, 0o644))
	Check(t, os.WriteFile(name, data, 0))
	Check(t, os.Chtimes(name, before.ModTime(), before.ModTime()))
}

func TestRotThatCannotBeRepairedFailsTheReadAndGivesNoOtherBytes(t *testing.T) {
	for cause, change := range map[string]func(*Origin){
		"fetching it again failed":  func(o *Origin) { o.Break(Down) },
		"no longer has those bytes": func(o *Origin) { o.Publish(id, Simple(id, atom.Draft, Filler("new", 1<<20))) },
	} {
		r := newRig(t)
		r.publish(id, atom.Draft, Filler("old", 1<<20))
		entry := Must(r.get(id, Request{}))
		rot(t, r.path(id)+"/a.txt")
		change(r.origin)
		_, err := readEntry(entry)
		Refused(t, err, atom.Corrupt, cause)
		entry.Release()
	}
}

func TestRotInAFileThatIsUnchangedDoesNotReachTheNextDraft(t *testing.T) {
	r, large := newRig(t), Filler("x", 1<<20)
	r.want(id, r.origin.Publish(id, Unhashed(id, atom.Draft, Files{"large": large, "small": "1"})))
	defer Must(r.get(id, Request{})).Release() // An atom that is in use is not hashed again.
	rot(t, r.path(id)+"/large")
	r.clock.Advance(2 * time.Hour)
	r.want(id, r.origin.Publish(id, Unhashed(id, atom.Draft, Files{"large": large, "small": "2"})))
	Equal(t, "repairs", r.Stats().Repairs, 1)
}

func TestWhatIsNoFileInAFilesPlaceIsRepaired(t *testing.T) {
	for name, put := range map[string]func(string) error{
		"a link":   func(name string) error { return os.Symlink("atom.toml", name) },
		"a pipe":   func(name string) error { return unix.Mkfifo(name, 0o644) },
		"a folder": func(name string) error { return os.Mkdir(name, 0o755) },
	} {
		r := newRig(t)
		files := r.publish(id, atom.Published, "x")
		Check(t, os.Remove(r.path(id)+"/a.txt"))
		Check(t, put(r.path(id)+"/a.txt"))
		r.want(id, files)
		Equal(t, name, filesBelow(r.path(id)), files)
	}
}

func TestSmallFilesThatTogetherAreTooManyForMemoryAreStored(t *testing.T) {
	r, assets := newRig(t), Files{}
	for i := range 8 {
		assets[fmt.Sprint("part", i)] = Filler(fmt.Sprint(i), 200_000)
	}
	files := r.origin.Publish(id, Atom(id, atom.Published, assets))
	r.want(id, files)
	Equal(t, "on disk", filesBelow(r.path(id)), files)
}

func TestARetirementThatTheDiskRefusesLastsAsLongAsTheProcess(t *testing.T) {
	r := newRig(t)
	r.stop()
	r.Cache = New(Must(store.Open(r.root+"/absent")), r.options)
	r.origin.Publish(id, Simple(id, atom.Retired, "x"))
	r.wantRefusal(id, atom.Withdrawn)
	files := r.origin.Publish(id, Simple(id, atom.Draft, "x"))
	r.clock.Advance(25 * time.Hour)
	r.wantRefusal(id, atom.Withdrawn)
	Equal(t, "known", Must(r.Listing.Known()), []atom.ID{ID(id)})
	Must(r.Upkeep.Purge(t.Context(), ID(id)))
	r.want(id, files)
	Contains(t, r.logged(), "the retirement could not be recorded")
}
