package cache

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/internal/testing/modeltest"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

func pinOf(files Files) *verify.Pinned {
	return &verify.Pinned{Files: files.Described(), Manifest: Must(verify.PinManifest([]byte(files[atom.ManifestName])))}
}

// beside returns a cache as another process would have it on the same root. The caller must stop it.
func (r *rig) beside(adjust ...func(*Options)) *rig {
	other := &rig{t: r.t, root: r.root, origin: r.origin, options: r.options}
	other.options.Logger = nil
	for _, change := range adjust {
		change(&other.options)
	}
	other.start()
	return other
}

func asJob(id string, pin *verify.Pinned) func(*Options) {
	return func(o *Options) {
		o.Lock, o.Job = verify.LockFile{ID(id): pin}, &JobOptions{Got: func(atom.ID, *Entry, error) {}}
	}
}

func trusting(signer Signer) func(*Options) {
	key := Must(verify.NewKey(signer.ID, "catalog-maintainer", signer.Algorithm, signer.PublicKey))
	return func(o *Options) { o.Trust = map[string]verify.Trust{catalog: {Keys: []verify.Key{key}}} }
}

func offline(o *Options) { o.Offline = true }

// job reads the atom once under a pin.
func (r *rig) job(pin *verify.Pinned, adjust ...func(*Options)) (Files, error) {
	job := r.beside(append(adjust, asJob(id, pin))...)
	defer job.stop()
	return job.read(id, Request{})
}

func withArchives(origin *Origin, ref string) func(*Options) {
	source := Must(fetch.New(fetch.Options{Catalog: catalog, URL: origin.URL + "/{ref}.tar.gz", Ref: ref}))
	return func(o *Options) { o.Sources = map[string][]mirror.Source{catalog: {{Source: source, Canonical: true}}} }
}

var oldCommit = strings.Repeat("a", 40)

// newRepositoryRig has a catalog with a head and one other commit.
func newRepositoryRig(t *testing.T, head, other Files, adjust ...func(*Options)) *rig {
	origin := NewOrigin(t)
	origin.Put("HEAD.tar.gz", head.In("top").TarGz(strings.Repeat("b", 40)))
	origin.Put(oldCommit+".tar.gz", other.In("top").TarGz(oldCommit))
	r := rigOn(t, origin, append(adjust, withArchives(origin, ""))...)
	t.Cleanup(r.stop)
	return r
}

func atOldCommit(files Files) *verify.Pinned {
	pin := pinOf(files)
	pin.Commit = oldCommit
	return pin
}

type sharedRoot struct{ *rig }

type modelJob struct{ *rig }

func (j modelJob) Read() (Files, error) { return j.read(modeltest.PinnedID, Request{}) }
func (j modelJob) End()                 { j.stop() }

func (s sharedRoot) SetRef(ref string)        { withArchives(s.origin, ref)(&s.options) }
func (s sharedRoot) Advance(by time.Duration) { s.clock.Advance(by) }
func (s sharedRoot) Plain() Files             { return filesBelow(s.path(modeltest.PinnedID)) }

func (s sharedRoot) Read() (Files, error) {
	command := s.beside()
	defer command.stop()
	return command.read(modeltest.PinnedID, Request{Command: true})
}

func (s sharedRoot) StartJob(pin *verify.Pinned, offline bool) modeltest.Job {
	return modelJob{s.beside(asJob(modeltest.PinnedID, pin), func(o *Options) { o.Offline = offline })}
}

func (s sharedRoot) FetchLock(pin *verify.Pinned) error {
	command := s.beside()
	defer command.stop()
	entry, err := command.get(modeltest.PinnedID, Request{Command: true, Pin: pin})
	if err == nil {
		defer entry.Release()
		_, err = entry.Place(s.t.Context(), Request{Command: true})
	}
	return err
}

func (s sharedRoot) Purge() {
	command := s.beside()
	defer command.stop()
	Must(command.Upkeep.Purge(s.t.Context(), ID(modeltest.PinnedID)))
}

func (s sharedRoot) Prune() {
	command := s.beside()
	defer command.stop()
	Must(command.Upkeep.Prune(s.t.Context()))
}

func newSharedRoot(t *testing.T, origin *Origin) sharedRoot {
	r := rigOn(t, origin)
	r.stop()
	return sharedRoot{r}
}

func TestModelOfPins(t *testing.T) {
	modeltest.CheckPinned(t, 60, 5000, func(origin *Origin) modeltest.SharedRoot { return newSharedRoot(t, origin) })
}

// heedless prunes as if no job were running.
type heedless struct{ sharedRoot }

func (h heedless) Prune() { Check(h.t, os.RemoveAll(h.root+"/.state/content")) }

// unmoved keeps its first ref.
type unmoved struct{ sharedRoot }

func (u unmoved) SetRef(string) { u.sharedRoot.SetRef("branch0") }

// gullible takes a pin's commit for the head.
type gullible struct{ sharedRoot }

func (g gullible) FetchLock(pin *verify.Pinned) error {
	command := g.beside(withArchives(g.origin, pin.Commit))
	defer command.stop()
	return sharedRoot{command}.FetchLock(pin)
}

func TestModelOfPinsCatchesPlantedFaults(t *testing.T) {
	for fault, wrap := range map[string]func(sharedRoot) modeltest.SharedRoot{
		"prune takes a job's pin":        func(s sharedRoot) modeltest.SharedRoot { return heedless{s} },
		"a new ref is not heard":         func(s sharedRoot) modeltest.SharedRoot { return unmoved{s} },
		"a pin's commit writes the name": func(s sharedRoot) modeltest.SharedRoot { return gullible{s} },
	} {
		caught := false
		for seed := 0; seed < 500 && !caught; seed++ {
			start := func(origin *Origin) modeltest.SharedRoot { return wrap(newSharedRoot(t, origin)) }
			caught = modeltest.RunPinned(t, modeltest.PinnedHistories().Example(seed), start) != nil
		}
		Equal(t, "caught: "+fault, caught, true)
	}
}

func TestACommitsUnsignedDraftIsRefusedOnceTheHeadHasTheAtomPublished(t *testing.T) {
	signer := NewSigner("key", "ML-DSA-44")
	draft := Simple(id, atom.Draft, "proposed")
	r := newRepositoryRig(t, Simple(id, atom.Draft, "head").In(id), draft.In(id), trusting(signer))
	Equal(t, "while the head is a draft", Must(r.job(atOldCommit(draft))), draft)

	r.origin.Put("HEAD.tar.gz", signer.SignBytes(Simple(id, atom.Published, "real")).In("top/"+id).TarGz(""))
	r.clock.Advance(25 * time.Hour)
	for range 2 { // It is stored at first, and then it is not.
		_, err := r.job(atOldCommit(draft))
		Refused(t, err, atom.BadSignature)
		Must(r.Upkeep.Purge(t.Context(), ID(id)))
	}
}

func TestACommitsUnsignedDraftIsRefusedIfAnotherSourceHasTheAtomPublished(t *testing.T) {
	signer, second := NewSigner("key", "ML-DSA-44"), NewOrigin(t)
	draft := Simple(id, atom.Draft, "proposed")
	second.Publish(id, signer.SignBytes(Simple(id, atom.Published, "real")))
	r := newRepositoryRig(t, Simple(numbered(1), atom.Draft, "other").In(numbered(1)), draft.In(id), trusting(signer))
	r.options.Sources[catalog] = append(r.options.Sources[catalog], sourceOf(second, true))
	for range 2 { // The second job finds it stored.
		_, err := r.job(atOldCommit(draft))
		Refused(t, err, atom.BadSignature)
	}

	Must(r.Upkeep.Purge(t.Context(), ID(id)))
	_, err := r.job(atOldCommit(draft), func(o *Options) { o.LifecycleCheck = -1 })
	Refused(t, err, atom.BadSignature)

	// Readers of a mount do not wait for other checks, and here they race with each other's.
	mount := r.beside(func(o *Options) { o.Lock = verify.LockFile{ID(id): atOldCommit(draft)} }).closeLater()
	for range 20 {
		Must(mount.Upkeep.Purge(t.Context(), ID(id)))
		var readers sync.WaitGroup
		for range 8 {
			readers.Go(func() {
				entry, err := mount.Get(t.Context(), ID(id), Request{})
				if Equal(t, "a reader's refusal", atom.KindOf(err), atom.BadSignature); err == nil {
					entry.Release()
				}
			})
		}
		readers.Wait()
	}
}

func TestAPinFromAMirrorIsNoLifecycleCheck(t *testing.T) {
	backup := NewOrigin(t)
	r := newRig(t, withMirror(backup))
	files := backup.Publish(id, Simple(id, atom.Published, "x"))
	r.origin.Break(Down)
	Equal(t, "in the outage", Must(r.job(pinOf(files))), files)
	r.origin.Break(nil)
	r.origin.Publish(id, Simple(id, atom.Retired, "x"))
	_, err := r.job(pinOf(files))
	Refused(t, err, atom.Withdrawn)
}

func TestACheckoutsRaisedVersionCoversAPinThatAMirrorGives(t *testing.T) {
	checkout, backup := t.TempDir(), NewOrigin(t)
	write := func(text string) { Files{"ATOMS.yml": "name: x", "atoms/kind/slug.yaml": text}.Write(t, checkout) }
	start := func() *rig {
		source := mirror.Source{Source: Must(fetch.New(fetch.Options{Catalog: catalog, URL: checkout})), Canonical: true}
		return newRig(t, func(o *Options) { o.Sources[catalog] = []mirror.Source{source} }, withMirror(backup))
	}
	write("version: 1.0.0")
	files := backup.Publish(id, Must(start().read(id, Request{})))

	write("version: 1.1.0\nlifecycle: deprecated")
	warnings := ""
	req := Request{Command: true, Pin: pinOf(files), Warn: func(warning string) { warnings += warning }}
	Equal(t, "deprecated", Must(start().read(id, req)), files)
	Contains(t, warnings, "deprecated")
	write("version: 1.1.0\nlifecycle: retired")
	_, err := start().read(id, req)
	Refused(t, err, atom.Withdrawn)
}

func TestAPinThatLeavesOutAFileDoesNotTakeItFromOthers(t *testing.T) {
	declared := Unhashed(id, atom.Published, Files{"a.txt": "1"}, "content_hash = '"+Files{"a": "1"}.Hash()+"'", "[spec]\nasset = 'a.txt'")
	whole := declared.With("spec.yaml", "more: 1\n")
	server := newRig(t)
	server.origin.Publish(id, whole)
	for _, r := range []*rig{server, newRepositoryRig(t, whole.In(id), nil)} {
		Equal(t, "the job", Must(r.job(pinOf(declared))), declared)
		r.want(id, whole)
		Equal(t, "a job that pins it whole", Must(r.job(pinOf(whole), offline)), whole)
	}
}

func TestAPublishedAtomThatAJobFetchedIsServedInAnOutage(t *testing.T) {
	r := newRig(t, func(o *Options) { o.Stale = "never" })
	files := r.origin.Publish(id, Unhashed(id, atom.Published, Files{"a.txt": "1"},
		"content_hash = '"+Files{"a": "1"}.Hash()+"'", "[spec]\nasset = 'a.txt'"))
	Must(r.job(pinOf(files)))
	r.origin.Break(Down)
	r.want(id, files)
}

func TestAFileThatAPinLeftOutComesOnceTheSourceIsBack(t *testing.T) {
	r := newRig(t)
	declared := Unhashed(id, atom.Published, Files{"a.txt": "1"}, "content_hash = '"+Files{"a": "1"}.Hash()+"'", "[spec]\nasset = 'a.txt'")
	whole := r.origin.Publish(id, declared.With("spec.yaml", "more: 1\n"))
	Must(r.job(pinOf(declared)))
	r.origin.Break(Down)
	var warnings string
	Equal(t, "in the outage", Must(r.read(id, Request{Warn: func(warning string) { warnings += warning }})), declared)
	Contains(t, warnings, "may leave out spec.yaml", "503")
	Contains(t, r.logged(), "may leave out spec.yaml")
	r.origin.Break(nil)
	r.clock.Advance(time.Minute)
	r.want(id, whole)
}

func TestAPinWorksWhenItsRefIsGone(t *testing.T) {
	files := Simple(id, atom.Draft, "merged")
	r := newRepositoryRig(t, nil, files.In(id))
	entry, err := r.beside(withArchives(r.origin, "deleted")).closeLater().get(id, Request{Pin: atOldCommit(files), RefreshSince: time.Now()})
	Check(t, err)
	defer entry.Release()
	Equal(t, "read", Must(readEntry(entry)), files)
}

func TestOnceItsRefIsGoneAPinIsHeldToWhatTheHeadLastSaid(t *testing.T) {
	signer, other := NewSigner("key", "ML-DSA-44"), Simple(numbered(1), atom.Draft, "other")
	draft := Simple(id, atom.Draft, "proposed")
	for want, head := range map[atom.Kind]Files{
		"":                Simple(id, atom.Draft, "head"),
		atom.Withdrawn:    Simple(id, atom.Retired, "head"),
		atom.BadSignature: signer.SignBytes(Simple(id, atom.Published, "head")),
	} {
		r := newRepositoryRig(t, head.In(id).And(other.In(numbered(1))), draft.In(id), trusting(signer))
		r.want(numbered(1), other)
		r.origin.Break(Only("HEAD", Answer(404, "")))
		r.clock.Advance(2 * time.Hour)
		_, err := r.job(atOldCommit(draft))
		Equal(t, "the job's refusal", atom.KindOf(err), want)
	}
}

func (r *rig) closeLater() *rig {
	r.t.Cleanup(r.stop)
	return r
}

func TestAMirrorGivesAPinThatItsSourceHasDeleted(t *testing.T) {
	backup := NewOrigin(t)
	r := newRig(t, withMirror(backup))
	files := backup.Publish(id, Simple(id, atom.Published, "x"))
	Equal(t, "the job", Must(r.job(pinOf(files))), files)
	r.wantRefusal(id, atom.NotFound)
}

func TestARaisedVersionsLifecycleCoversTheEarlierOnes(t *testing.T) {
	plain := func(text string) Files { return Files{"ATOMS.yml": "name: x", "atoms/kind/slug.yaml": text} }
	first := newRepositoryRig(t, plain("version: 1.0.0"), nil)
	files := Must(first.read(id, Request{}))

	for _, storedBefore := range []bool{false, true} {
		r := newRepositoryRig(t, plain("version: 1.0.0"), plain("version: 1.0.0"))
		raise := func(lifecycle string) {
			r.origin.Put("HEAD.tar.gz", plain("version: 1.1.0\nlifecycle: "+lifecycle).In("top").TarGz(""))
			if r.clock.Advance(25 * time.Hour); !storedBefore {
				Must(r.Upkeep.Purge(t.Context(), ID(id)))
			}
		}
		req, warnings := Request{Command: true, Pin: atOldCommit(files)}, ""
		req.Warn = func(warning string) { warnings += warning }
		Must(r.read(id, req))
		raise("deprecated")
		Equal(t, "deprecated", Must(r.read(id, req)), files)
		Contains(t, warnings, "deprecated")
		raise("retired")
		_, err := r.read(id, req)
		Refused(t, err, atom.Withdrawn)
	}
}

func TestAPinFindsTheLaterManifestThatItWasOnceGiven(t *testing.T) {
	r := newRig(t)
	pin := pinOf(Simple(id, atom.Draft, "one"))
	signed := r.origin.Publish(id, NewSigner("key", "ML-DSA-44").SignBytes(Simple(id, atom.Draft, "one")))
	Must(r.job(pin))
	r.clock.Advance(2 * time.Hour)
	r.publish(id, atom.Draft, "two")
	Equal(t, "offline", Must(r.job(pin, offline)), signed)
}

func TestAnotherPinsCommitGivesNoLaterManifest(t *testing.T) {
	for _, lifecycle := range []atom.Lifecycle{atom.Draft, atom.Published} {
		files := Simple(id, lifecycle, "one")
		for _, proposed := range []Files{Simple(id, atom.Deprecated, "one"), NewSigner("key", "ML-DSA-44").SignBytes(files)} {
			for _, leftBehind := range []string{"content", "entry", "entry without its record"} {
				r := newRepositoryRig(t, files.In(id), proposed.In(id))
				exactly := &verify.Pinned{Files: proposed.Described(), Commit: oldCommit}
				entry := Must(r.get(id, Request{Command: true, Pin: exactly}))
				if leftBehind != "content" {
					Must(entry.Place(t.Context(), Request{Command: true}))
				}
				entry.Release()
				if r.restart(); leftBehind == "entry without its record" {
					Check(t, os.RemoveAll(r.root+"/.state/records"))
				}
				Equal(t, "beside the "+leftBehind, Must(r.job(pinOf(files))), files)
				Equal(t, "the other pin", Must(r.job(exactly, offline)), proposed)
			}
		}
	}
}

func TestAPinIsReadFromAnEntryThatIsNewerThanItsRecord(t *testing.T) {
	for _, lifecycle := range []atom.Lifecycle{atom.Draft, atom.Published} {
		r, newer := newRig(t), Simple(id, lifecycle, "newer")
		r.publish(id, atom.Draft, "older")
		r.restart()
		Check(t, os.RemoveAll(r.path(id)))
		newer.Write(t, r.path(id))
		_, err := r.job(pinOf(Simple(id, lifecycle, "neither")), offline)
		Refused(t, err, atom.Unreachable)
		Equal(t, "the pin", Must(r.job(pinOf(newer), offline)), newer)
	}
}

func TestAPinLeavesAPublishedEntryThatIsNewerThanItsRecordPermanent(t *testing.T) {
	published, other := Simple(id, atom.Published, "published"), Simple(id, atom.Published, "other")
	for name, pin := range map[string]*verify.Pinned{"of its files": pinOf(published), "of what the source has now": pinOf(other)} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.publish(id, atom.Draft, "older")
			r.restart()
			Check(t, os.RemoveAll(r.path(id)))
			published.Write(t, r.path(id))
			r.origin.Publish(id, other)
			Must(r.read(id, Request{Command: true, Pin: pin}))
			r.restart()
			r.want(id, published)
		})
	}
}

func TestAPinThatIsOnDiskDoesNotWaitForItsName(t *testing.T) {
	r := newRig(t)
	pinned := r.publish(id, atom.Draft, "pinned")
	job := r.beside(asJob(id, pinOf(pinned)))
	defer job.stop()
	r.clock.Advance(2 * time.Hour)
	r.publish(id, atom.Draft, "newer")
	defer Must(r.local.Lock(local.Ref{ID: ID(id)})(t.Context()))() // as during a download
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	entry, err := job.Get(ctx, ID(id), Request{})
	Check(t, err)
	defer entry.Release()
	Equal(t, "files", Must(readEntry(entry)), pinned)
}

func TestDamagedContentIsFetchedAgain(t *testing.T) {
	files := Simple(id, atom.Draft, "pinned")
	r := newRepositoryRig(t, Simple(id, atom.Draft, "head").In(id), files.In(id))
	Must(r.job(atOldCommit(files)))
	folder := Must(filepath.Glob(r.root + "/.state/content/*"))[0]
	Files{"a.txt": "damage"}.Write(t, folder)
	Equal(t, "read", Must(r.job(atOldCommit(files))), files)
	Equal(t, "on disk", filesBelow(folder), files)
}

func TestAPinOfAnotherAtomsFilesLeavesThoseAlone(t *testing.T) {
	r := newRig(t)
	files := r.origin.Publish(id, Simple(id, atom.Draft, "pinned"))
	Must(r.job(pinOf(files)))
	r.clock.Advance(2 * time.Hour)
	r.publish(id, atom.Draft, "newer")
	endLease := r.Lease(verify.LockFile{ID(numbered(1)): pinOf(files)})
	_, err := r.read(numbered(1), Request{Pin: pinOf(files)})
	Refused(t, err, atom.NotFound)
	endLease()
	Equal(t, "offline", Must(r.job(pinOf(files), offline)), files)
}

func TestPinnedContentCountsOnceAndIsEvictedUnlessLeased(t *testing.T) {
	const size = 100_000
	r := newRig(t)
	var versions []Files
	for i := range 3 {
		r.clock.Advance(time.Second)
		versions = append(versions, r.origin.Publish(id, Simple(id, atom.Draft, Filler(fmt.Sprint(i), size))))
		Must(r.job(pinOf(versions[i])))
	}
	Equal(t, "atoms' worth of bytes", Must(r.Usage()).Bytes/size, 3)

	running := r.beside(asJob(id, pinOf(versions[0])), offline).closeLater()
	Equal(t, "evicted", Must(r.beside(func(o *Options) { o.MaxSize = 2.5 * size }).closeLater().Upkeep.Trim(t.Context(), true)), 1)
	running.want(id, versions[0])
	_, err := r.job(pinOf(versions[1]), offline)
	Refused(t, err, atom.Unreachable)
	Equal(t, "the newest", Must(r.job(pinOf(versions[2]), offline)), versions[2])
}

func TestPlacedFilesStayUnconfirmedIfTheirRecordIsLost(t *testing.T) {
	proposed, head := Simple(id, atom.Published, "proposed"), Simple(id, atom.Published, "real")
	r := newRepositoryRig(t, head.In(id), proposed.In(id))
	entry := Must(r.get(id, Request{Command: true, Pin: atOldCommit(proposed)}))
	Equal(t, "confirmed", Must(entry.Place(t.Context(), Request{Command: true})), false)
	entry.Release()
	r.restart()
	Check(t, os.RemoveAll(r.root+"/.state/records"))
	r.want(id, head)
}

func TestPlacedFilesAreNotServedWhileTheirSourceIsAsked(t *testing.T) {
	proposed, head := Simple(id, atom.Draft, "proposed"), Simple(id, atom.Published, "real")
	r := newRepositoryRig(t, head.In(id), proposed.In(id), func(o *Options) { o.Stale = "while-refreshing" })
	entry := Must(r.get(id, Request{Command: true, Pin: atOldCommit(proposed)}))
	Must(entry.Place(t.Context(), Request{Command: true}))
	entry.Release()
	r.want(id, head)
}

func TestProcessesThatWaitedForADownloadShareItsOutage(t *testing.T) {
	archives := NewOrigin(t)
	for _, r := range []*rig{newRig(t), rigOn(t, archives, withArchives(archives, "")).closeLater()} {
		stall, release := Gate()
		r.origin.Break(func(w http.ResponseWriter, req *http.Request) bool { return stall(w, req) || Down(w, req) })
		const processes = 6
		failures := make(chan error, processes)
		var all []*rig
		for i := range processes {
			name, other := id, r.beside().closeLater()
			if r.origin == archives {
				name = numbered(i) // Different atoms wait for one snapshot.
			}
			all = append(all, other)
			go func() { _, err := other.Get(context.Background(), ID(name), Request{}); failures <- err }()
		}
		Eventually(t, "all are waiting", func() bool {
			fetching := 0
			for _, other := range all {
				fetching += other.Stats().Fetching
			}
			return fetching == processes && r.origin.Count("") > 0 && (r.origin != archives || goroutinesIn(".LockSnapshot") == processes-1)
		})
		release()
		for range processes {
			Refused(t, <-failures, atom.Unreachable)
		}
		Equal(t, "requests", r.origin.Count(""), 1)

		r.origin.Break(Down)
		_, _ = r.read(id, Request{})
		Equal(t, "requests once another comes later", r.origin.Count(""), 2)
	}
}

func TestProcessesThatWaitedForADownloadShareWhatIsWrongWithItsBytes(t *testing.T) {
	pinned := Simple(id, atom.Draft, "pinned")
	for fault, c := range map[string]struct {
		start func() *rig
		pin   *verify.Pinned
		kind  atom.Kind
	}{
		"a wrong hash": {kind: atom.HashMismatch, start: func() *rig {
			r := newRig(t)
			r.origin.Publish(id, pinned.With("a.txt", "altered"))
			return r
		}},
		"an outage, and a mirror that is behind": {pin: pinOf(pinned), kind: atom.PinMismatch, start: func() *rig {
			down := NewOrigin(t)
			down.Break(Down)
			r := newRig(t, func(o *Options) {
				o.Sources[catalog][0].Canonical = false
				o.Sources[catalog] = append(o.Sources[catalog], sourceOf(down, true))
			})
			r.origin.Publish(id, Simple(id, atom.Draft, "older"))
			return r
		}},
		"no archive": {kind: atom.Unreachable, start: func() *rig {
			origin := NewOrigin(t)
			origin.Put("HEAD.tar.gz", "some text")
			return rigOn(t, origin, withArchives(origin, "")).closeLater()
		}},
	} {
		requests := func(processes int) int {
			r, failures := c.start(), make(chan error, processes)
			stall, release := Gate()
			r.origin.Break(stall)
			for i := range processes {
				name, other := id, r.beside().closeLater()
				if fault == "no archive" && i%2 == 1 {
					name = numbered(i) // Some wait for the snapshot, and some for the atom.
				}
				go func() { _, err := other.Get(context.Background(), ID(name), Request{Pin: c.pin}); failures <- err }()
			}
			Eventually(t, "all are waiting", func() bool { return r.origin.Count("") > 0 && goroutinesIn("store.(*Store).lock") == processes-1 })
			release()
			for range processes {
				Refused(t, <-failures, c.kind)
			}
			return r.origin.Count("")
		}
		Equal(t, "requests of six processes for "+fault, requests(6), requests(1))
	}
}

func TestAProcessWithAnotherMirrorSharesNoFailure(t *testing.T) {
	r, backup := newRig(t), NewOrigin(t)
	files := backup.Publish(id, Simple(id, atom.Published, "text"))
	r.origin.Publish(id, files.With("a.txt", "altered"))
	other := r.beside(func(o *Options) { o.Sources = maps.Clone(o.Sources) }, withMirror(backup)).closeLater()
	stall, release := Gate()
	r.origin.Break(stall)
	var processes sync.WaitGroup
	processes.Go(func() { r.wantRefusal(id, atom.HashMismatch) })
	Eventually(t, "the first asks", func() bool { return r.origin.Count("") > 0 })
	processes.Go(func() { other.want(id, files) })
	Eventually(t, "the second waits", func() bool { return goroutinesIn("store.(*Store).lock") == 1 })
	release()
	processes.Wait()
}

func TestAProcessWithAnotherTokenOrTimeoutSharesNoFailureThatIsDueToThose(t *testing.T) {
	limited, files := Answer(429, "", "Retry-After", "3000"), Simple(id, atom.Draft, "x")
	for _, file := range []string{"", "{ref}.tar.gz"} {
		for timeout, fault := range map[time.Duration]Fault{time.Minute: limited, time.Hour: Down} {
			origin := NewOrigin(t)
			origin.Publish(id, files)
			origin.Put("HEAD.tar.gz", files.In(id).TarGz(""))
			within := func(timeout time.Duration) func(*Options) {
				source := Must(fetch.New(fetch.Options{Catalog: catalog, URL: origin.URL + "/" + file, Layout: fetch.Cache, Timeout: timeout}))
				return func(o *Options) {
					o.Timeout, o.Sources = timeout, map[string][]mirror.Source{catalog: {{Source: source, Canonical: true}}}
				}
			}
			r := rigOn(t, origin, within(time.Minute)).closeLater()
			other := r.beside(within(timeout)).closeLater()
			stall, release := Gate()
			origin.Break(Times(1, func(w http.ResponseWriter, req *http.Request) bool { return stall(w, req) || fault(w, req) }))
			var processes sync.WaitGroup
			processes.Go(func() { r.wantRefusal(id, atom.Unreachable) })
			Eventually(t, "the first asks", func() bool { return origin.Count("") > 0 })
			processes.Go(func() { other.want(id, files) })
			Eventually(t, "the second waits", func() bool { return goroutinesIn("store.(*Store).lock") == 1 })
			release()
			processes.Wait()
		}
	}
}

func TestAProcessThatLostItsLockWhileItWasStoppedUndoesNothingThatLasts(t *testing.T) {
	published := Simple(id, atom.Published, "new")
	for _, heard := range []policy.Record{
		{Lifecycle: atom.Retired, Retirement: "it is retired"},
		{Lifecycle: atom.Published, Permanent: true, Files: published.Described(), CheckedAt: (&Clock{}).Now()},
	} {
		r := newRig(t)
		r.origin.Publish(id, Simple(id, atom.Draft, "old"))
		r.origin.Break(Times(1, func(http.ResponseWriter, *http.Request) bool { // This stands for another process.
			if Check(t, r.disk.WriteRecord(store.Name(ID(id)), heard)); heard.Permanent {
				published.Write(t, r.path(id))
			}
			return false
		}))
		if heard.Permanent {
			r.want(id, published)
		} else {
			r.wantRefusal(id, atom.Withdrawn)
		}
		Equal(t, "the record", Must(r.disk.ReadRecord(store.Name(ID(id)))).Lifecycle, heard.Lifecycle)
	}
}

func goroutinesIn(function string) int {
	stacks := make([]byte, 1<<20)
	return strings.Count(string(stacks[:runtime.Stack(stacks, true)]), function+"(")
}

func TestEachCommitsSnapshotIsDownloadedOnce(t *testing.T) {
	const commits, atoms = 30, 120
	origin, lock := NewOrigin(t), verify.LockFile{}
	origin.Put("HEAD.tar.gz", Simple(id, atom.Draft, "head").In("top/"+id).TarGz(""))
	byCommit := map[string]Files{}
	for i := range atoms {
		commit, files := fmt.Sprintf("%040x", i%commits), Simple(numbered(i), atom.Draft, "x")
		lock[ID(numbered(i))] = &verify.Pinned{Files: files.Described(), Commit: commit}
		byCommit[commit] = byCommit[commit].And(files.In("top/" + numbered(i)))
		origin.Put(commit+".tar.gz", byCommit[commit].TarGz(commit))
	}
	r := rigOn(t, origin, withArchives(origin, ""), func(o *Options) { o.Lock = lock }).closeLater()
	r.Prefetch(t.Context())
	Equal(t, "requests", origin.Count(".tar.gz"), 1+commits)
	Equal(t, "pins stored", len(Must(r.disk.AllPins())), atoms)
}

func TestPinsThatWaitForOtherCommitsKeepToARateLimitButNotToAShortPause(t *testing.T) {
	const commits = 20
	for requests, refusal := range map[int]Fault{
		2:       Answer(403, "", "X-RateLimit-Remaining", "0", "X-RateLimit-Reset", "3000"),
		commits: Answer(503, "", "Retry-After", "1"),
	} {
		r := newRepositoryRig(t, Simple(id, atom.Draft, "head").In(id), nil, func(o *Options) { o.NotFoundTTL = time.Minute })
		r.want(id, Simple(id, atom.Draft, "head"))
		allWait, asked := make(chan struct{}), func() int { return r.origin.Count(".tar.gz") - r.origin.Count("HEAD") }
		r.origin.Break(func(w http.ResponseWriter, req *http.Request) bool {
			<-allWait
			return refusal(w, req)
		})
		var readers sync.WaitGroup
		for i := range commits {
			readers.Go(func() {
				pin := &verify.Pinned{Files: Simple(numbered(i), atom.Draft, "x").Described(), Commit: fmt.Sprintf("%040x", i)}
				_, err := r.Get(t.Context(), ID(numbered(i)), Request{Pin: pin})
				Refused(t, err, atom.Unreachable, "retry after")
			})
		}
		Eventually(t, "all wait", func() bool { return goroutinesIn("snapshot.(*Ref).download") == commits && asked() == 2 })
		close(allWait)
		readers.Wait()
		Equal(t, "requests for commits", asked(), requests)
	}
}

func TestASnapshotThatIsBeingReadIsNotEvicted(t *testing.T) {
	r, atoms := newArchiveRig(t, 5, func(o *Options) { o.MaxSize = 1 })
	for n := range atoms {
		r.want(numbered(n), atoms[n])
	}
	Equal(t, "requests", r.origin.Count(archive), 1)
}

func TestADraftThatIsRetainedAsItArrivesOutlastsItsName(t *testing.T) {
	for range 20 { // Its commit is still under way in some of the rounds.
		r := newRig(t)
		files := r.origin.Publish(id, Simple(id, atom.Draft, "pinned"))
		entry := Must(r.Get(t.Context(), ID(id), Request{}))
		entry.Retain(t.Context())
		entry.Release()
		r.restart()
		r.clock.Advance(2 * time.Hour)
		r.publish(id, atom.Draft, "newer")
		Equal(t, "offline", Must(r.job(pinOf(files), offline)), files)
	}
}

func TestAPinIsPlacedThoughItWasJustPrunedOrEvicted(t *testing.T) {
	for _, lifecycle := range []atom.Lifecycle{atom.Draft, atom.Published} {
		files := Simple(id, lifecycle, "pinned")
		head := map[atom.Lifecycle]Files{atom.Draft: Simple(id, atom.Draft, "head"), atom.Published: files}[lifecycle]
		r := newRepositoryRig(t, head.In(id), files.In(id))
		entry := Must(r.get(id, Request{Command: true, Pin: atOldCommit(files)}))
		Must(r.beside(func(o *Options) { o.MaxSize = 1 }).closeLater().Upkeep.Prune(t.Context()))
		Must(entry.Place(t.Context(), Request{Command: true}))
		entry.Release()
		Equal(t, "at its path", filesBelow(r.path(id)), files)
	}
}

func TestPlacingOfflineAsksNoSourceForWhatWasJustLost(t *testing.T) {
	r := newRig(t)
	entry := Must(r.get(id, Request{Command: true, Pin: pinOf(r.publish(id, atom.Published, "pinned"))}))
	defer entry.Release()
	Check(t, os.RemoveAll(r.path(id)))
	asked := r.origin.Count("atom.toml")
	_, err := entry.Place(t.Context(), Request{Command: true, Offline: true})
	Equal(t, "failure", atom.KindOf(err), atom.Unreachable)
	Equal(t, "requests", r.origin.Count("atom.toml"), asked)
}

func TestAnAtomIsPinnedThoughItsManifestWasLostMeanwhile(t *testing.T) {
	r := newRig(t, func(o *Options) { o.MemorySize = 0 })
	files := r.publish(id, atom.Draft, "x")
	entry := Must(r.get(id, Request{Command: true}))
	defer entry.Release()
	Check(t, os.Remove(r.path(id)+"/"+atom.ManifestName))
	Equal(t, "the pin", Must(entry.Pinned()), pinOf(files))
}

func TestJobsWhosePinsFailDoNotGrowTheRoot(t *testing.T) {
	r := newRepositoryRig(t, Simple(id, atom.Draft, "head").In(id), nil)
	for i := range 4 {
		pin := pinOf(Simple(id, atom.Draft, "pinned"))
		pin.Commit = fmt.Sprintf("%040d", i)
		r.origin.Put(pin.Commit+".tar.gz", Simple(id, atom.Draft, "other").In("top/"+id).TarGz(pin.Commit))
		job := r.beside(asJob(id, pin), func(o *Options) { o.MaxSize = 1 })
		job.wantRefusal(id, atom.PinMismatch)
		job.Upkeep.TrimIfGrown(t.Context())
		job.stop()
	}
	Equal(t, "snapshots, of which the last job had two open", len(r.disk.Snapshots()), 2)
}

func TestOneLockFilesBadCommitChangesNothingForOthers(t *testing.T) {
	files := Simple(id, atom.Draft, "pinned")
	for status, kind := range map[int]atom.Kind{404: atom.NotFound, 500: atom.Unreachable, 502: atom.Unreachable, 503: atom.Unreachable} {
		r := newRepositoryRig(t, Simple(numbered(1), atom.Draft, "x").In(numbered(1)), files.In(id), func(o *Options) { o.NotFoundTTL = time.Minute })
		bad := pinOf(files)
		bad.Commit = strings.Repeat("c", 40)
		r.origin.Break(Only(bad.Commit, Answer(status, "")))
		_, err := r.read(id, Request{Pin: bad})
		Refused(t, err, kind)
		Equal(t, "the source rests", r.catalogs.sources(catalog).Resting(mirror.Scope{}), false)
		Equal(t, "with the right commit", Must(r.read(id, Request{Pin: atOldCommit(files)})), files)
	}
}

func TestAnOutageThatAPinsCommitMeetsRestsTheSource(t *testing.T) {
	head, files := Simple(id, atom.Draft, "head"), Simple(id, atom.Draft, "pinned")
	r := newRepositoryRig(t, head.In(id), files.In(id), func(o *Options) { o.NotFoundTTL = time.Minute })
	r.want(id, head)
	r.origin.Break(Answer(502, ""))
	for range 3 {
		_, err := r.read(id, Request{Pin: atOldCommit(files)})
		Refused(t, err, atom.Unreachable, "at the pinned commit")
		Equal(t, "the source rests", r.catalogs.sources(catalog).Resting(mirror.Scope{}), true)
	}
	Equal(t, "requests for the head", r.origin.Count("HEAD"), 2)
}

func TestAPinFollowsADeprecationThatOnlyItsSourceTakesBack(t *testing.T) {
	draft := Unhashed(id, atom.Draft, Files{"a.txt": "head"})
	for heard, want := range map[string]atom.Lifecycle{"by the pin": atom.Draft, "by the name": atom.Draft, "from a mirror": atom.Deprecated} {
		backup := NewOrigin(t)
		backup.Publish(id, draft)
		r := newRig(t, withMirror(backup))
		req := Request{Command: true, Pin: pinOf(r.publish(id, atom.Draft, "pinned"))}
		wantLifecycle := func(want atom.Lifecycle) {
			entry := Must(r.get(id, req))
			defer entry.Release()
			Equal(t, heard, entry.Info().Lifecycle, want)
		}
		wantLifecycle(atom.Draft)
		r.origin.Publish(id, Unhashed(id, atom.Deprecated, Files{"a.txt": "head"}))
		r.clock.Advance(25 * time.Hour)
		wantLifecycle(atom.Deprecated)

		r.clock.Advance(25 * time.Hour)
		if r.origin.Publish(id, draft); heard == "from a mirror" {
			r.origin.Break(Down)
		}
		if heard != "by the pin" {
			r.want(id, draft)
		}
		wantLifecycle(want)
	}
}

func TestAPinThatReachesASecondSourceRetiresNothingForOthers(t *testing.T) {
	second := NewOrigin(t)
	second.Publish(id, Simple(id, atom.Retired, "old"))
	r := newRig(t, func(o *Options) { o.Sources[catalog] = append(o.Sources[catalog], sourceOf(second, true)) })
	live := r.publish(id, atom.Draft, "live")
	_, err := r.job(pinOf(Simple(id, atom.Draft, "other")))
	Refused(t, err, atom.Withdrawn)
	r.restart()
	r.want(id, live)
}

func TestAnUnsignedDraftOfASecondSourceIsRefusedIfTheFirstHasTheAtomPublished(t *testing.T) {
	signer, first := NewSigner("key", "ML-DSA-44"), NewOrigin(t)
	head, proposed := Simple(id, atom.Draft, "head"), Simple(id, atom.Draft, "proposed")
	r := newRepositoryRig(t, head.In(id), proposed.In(id), trusting(signer))
	r.options.Sources = map[string][]mirror.Source{catalog: {sourceOf(first, true), r.options.Sources[catalog][0]}}
	r.restart()
	r.want(id, first.Publish(id, head))
	first.Publish(id, signer.SignBytes(Simple(id, atom.Published, "real")))
	_, err := r.job(atOldCommit(proposed))
	Refused(t, err, atom.BadSignature)

	Must(r.Upkeep.Purge(t.Context(), ID(id)))
	for _, files := range []Files{head, proposed} {
		_, err := r.job(atOldCommit(files))
		Refused(t, err, atom.BadSignature)
	}
}

func TestAStoredPinOfAnUnsignedDraftOutlastsItsDeprecation(t *testing.T) {
	signer := NewSigner("key", "ML-DSA-44")
	r := newRig(t, trusting(signer))
	files := r.origin.Publish(id, Simple(id, atom.Draft, "x"))
	Must(r.job(pinOf(files)))
	r.origin.Publish(id, Simple(id, atom.Deprecated, "x"))
	r.clock.Advance(25 * time.Hour)
	Equal(t, "files", Must(r.job(pinOf(files))), files)
}

func TestAPinComesFromItsCommitIfTheHeadsLaterManifestLacksSignatures(t *testing.T) {
	signer := NewSigner("key", "ML-DSA-44")
	unhashed := func(lifecycle atom.Lifecycle) Files { return Unhashed(id, lifecycle, Files{"a.txt": "x"}) }
	for name, c := range map[string]struct {
		pinned, head Files
		want         atom.Kind
	}{
		"a draft":       {unhashed(atom.Draft), unhashed(atom.Deprecated), ""},
		"a signed atom": {signer.SignBytes(Simple(id, atom.Published, "x")), Simple(id, atom.Deprecated, "x"), ""},
		"a draft that may have been published since": {Simple(id, atom.Draft, "x"), Simple(id, atom.Deprecated, "x"), atom.BadSignature},
	} {
		r := newRepositoryRig(t, c.head.In(id), c.pinned.In(id), trusting(signer))
		files, err := r.job(atOldCommit(c.pinned))
		if Equal(t, name, atom.KindOf(err), c.want); err == nil {
			Equal(t, name+": files", files, c.pinned)
			Contains(t, string(r.beside(asJob(id, pinOf(c.pinned))).closeLater().Listing.Summary(ID(id)).Lifecycle), "deprecated")
		}
	}
}

func TestAnOutageAtTheCommitOfASignedPinIsNoVerdictOnItsSignature(t *testing.T) {
	signer := NewSigner("key", "ML-DSA-44")
	pinned := signer.SignBytes(Simple(id, atom.Published, "x"))
	for status, want := range map[int]atom.Kind{503: atom.Unreachable, 404: atom.BadSignature} {
		r := newRepositoryRig(t, Simple(id, atom.Deprecated, "x").In(id), pinned.In(id), trusting(signer))
		r.origin.Break(Only(oldCommit, Answer(status, "")))
		_, err := r.job(atOldCommit(pinned))
		Refused(t, err, want)
	}
}

func TestPruneSparesThePinsOfAJobThatBeginsMeanwhile(t *testing.T) {
	r, lock := newRig(t), verify.LockFile{}
	for i := range 3 {
		lock[ID(numbered(i))] = pinOf(r.origin.Publish(numbered(i), Simple(numbered(i), atom.Draft, "x")))
		Must(r.read(numbered(i), Request{Pin: lock[ID(numbered(i))]}))
	}
	beginJob := sync.OnceFunc(func() { t.Cleanup(r.Lease(lock)) })
	pruner := r.beside(func(o *Options) { o.Changed = func(atom.ID) { beginJob() } }).closeLater()
	Equal(t, "removed", Must(pruner.Upkeep.Prune(t.Context())).Pinned, 1)
}

// saveAsEarlierRelease keeps a draft as that release's jobs did, and returns its pin.
func (r *rig) saveAsEarlierRelease(id string) *verify.Pinned {
	files := Simple(id, atom.Draft, "saved")
	pin := pinOf(files)
	Check(r.t, r.disk.SaveSnapshot(fmt.Sprintf("pin-%x", [32]byte(pin.Files.Digest())), strings.NewReader(files.In(id).Zip(""))))
	return pin
}

func TestEvictionAndPruneSpareTheSavedDraftsOfARunningJob(t *testing.T) {
	r, lock := newRig(t), verify.LockFile{}
	for i := range 3 {
		lock[ID(numbered(i))] = r.saveAsEarlierRelease(numbered(i))
	}
	r.saveAsEarlierRelease(id)
	job := r.beside(func(o *Options) { o.Lock, o.MaxSize = lock, 1 }).closeLater()
	Equal(t, "pruned", Must(r.Upkeep.Prune(t.Context())).Snapshots, 1)
	for i := range 3 {
		job.want(numbered(i), Simple(numbered(i), atom.Draft, "saved"))
	}
	Equal(t, "saved drafts, once they are content", len(r.disk.Snapshots()), 0)
}

func TestASavedDraftThatIsContentNowIsEvictedFirst(t *testing.T) {
	r := newRig(t, func(o *Options) { o.Now = time.Now }) // A snapshot's last use goes by that clock.
	r.publish(numbered(1), atom.Draft, "used earlier")
	pin, before := r.saveAsEarlierRelease(id), Must(r.Usage())
	Must(r.job(pin, func(o *Options) { o.MaxSize = before.Bytes + before.SnapshotBytes + atom.TotalSize(pin.Files) - 1 }))
	Equal(t, "snapshots, and the other atom", fmt.Sprint(len(r.disk.Snapshots()), r.Listing.Has(ID(numbered(1)))), "0 true")
}

func TestASavedDraftKeepsItsAgeWhileOnlyALeaseKeepsItsContent(t *testing.T) {
	r := newRig(t)
	pin := r.saveAsEarlierRelease(id)
	r.origin.Publish(id, Simple(id, atom.Draft, "saved"))
	entry := Must(r.get(id, Request{Command: true}))
	defer entry.Release()
	Check(t, r.disk.KeepEntry(ID(id), pin.Files))
	Equal(t, "it is the first to be evicted", r.disk.Snapshots()[0].LastUse.IsZero(), false)
}

func TestAnOfflineJobLeasesTheCopyWithALaterManifestFromItsStart(t *testing.T) {
	r := newRig(t)
	assets := Files{"a.txt": "x"}
	pin, deprecated := pinOf(Unhashed(id, atom.Draft, assets)), r.origin.Publish(id, Unhashed(id, atom.Deprecated, assets))
	Must(r.job(pin))
	Check(t, r.local.Forget(ID(id), local.Removed))
	job := r.beside(asJob(id, pin), offline).closeLater()
	Equal(t, "pruned", Must(r.Upkeep.Prune(t.Context())).Pinned, 0)
	job.want(id, deprecated)
}

func TestEvictionSparesAnEntryWithALaterManifestButNoOtherAtomWithItsFiles(t *testing.T) {
	r, other := newRig(t), numbered(1)
	pin := pinOf(Simple(id, atom.Published, "x"))
	r.publish(id, atom.Deprecated, "x")
	r.publish(other, atom.Published, "x")
	r.restart()
	job := r.beside(asJob(id, pin), offline).closeLater()
	Must(r.beside(func(o *Options) { o.MaxSize = 1 }).closeLater().Upkeep.Prune(t.Context()))
	Equal(t, "entries", []bool{r.disk.Has(id), r.disk.Has(other)}, []bool{true, false})
	job.want(id, Simple(id, atom.Deprecated, "x"))
}

func TestARetirementThatAPinHearsPastAHubIsRecorded(t *testing.T) {
	second := NewOrigin(t)
	r := newRig(t, func(o *Options) { o.Sources[catalog] = append(o.Sources[catalog], sourceOf(second, true)) })
	pin := pinOf(r.origin.Publish(id, Simple(id, atom.Draft, "x")))
	Must(r.job(pin))
	r.origin.Break(Answer(403, ""))
	second.Publish(id, Simple(id, atom.Retired, "x"))
	_, err := r.read(id, Request{Command: true, Pin: pin, RefreshSince: time.Now()})
	Refused(t, err, atom.Withdrawn)
	_, err = r.job(pin, offline)
	Refused(t, err, atom.Withdrawn)
}

func TestAPinTakesAnEntryThatAnotherToolWrote(t *testing.T) {
	for _, lifecycle := range []atom.Lifecycle{atom.Draft, atom.Published} {
		r, files := newRig(t), Simple(id, lifecycle, "x")
		files.Write(t, r.path(id))
		Equal(t, "the pin", Must(r.job(pinOf(files), offline)), files)
		Check(t, os.RemoveAll(r.path(id)))
		Equal(t, "once the entry is gone", Must(r.job(pinOf(files), offline)), files)
	}
}

func TestAPinIsRefusedIfAnotherToolHasWrittenItsRetirement(t *testing.T) {
	r := newRig(t)
	Simple(id, atom.Retired, "x").Write(t, r.path(id))
	_, err := r.job(pinOf(Simple(id, atom.Draft, "x")), offline)
	Refused(t, err, atom.Withdrawn)
}

func TestAPinIsNotPlacedOverAPublishedEntryThatAnotherToolWrote(t *testing.T) {
	pinned, published := Simple(id, atom.Draft, "pinned"), Simple(id, atom.Published, "published")
	r := newRepositoryRig(t, published.In(id), pinned.In(id))
	published.Write(t, r.path(id))
	entry := Must(r.get(id, Request{Command: true, Pin: atOldCommit(pinned)}))
	defer entry.Release()
	_, err := entry.Place(t.Context(), Request{Command: true})
	Refused(t, err, atom.HashMismatch, "not the content that was published")
	Equal(t, "at the path", filesBelow(r.path(id)), published)
}

func TestAPinIsNotPlacedIfItWasRetiredMeanwhile(t *testing.T) {
	r := newRig(t)
	entry := Must(r.get(id, Request{Command: true, Pin: pinOf(r.publish(id, atom.Draft, "x"))}))
	defer entry.Release()
	r.origin.Publish(id, Simple(id, atom.Retired, "x"))
	r.clock.Advance(2 * time.Hour)
	r.beside().closeLater().wantRefusal(id, atom.Withdrawn)
	_, err := entry.Place(t.Context(), Request{Command: true})
	Refused(t, err, atom.Withdrawn)
	Equal(t, "placed", r.Listing.Has(ID(id)), false)
}

func TestUnderALockFileAnAuditAndAPeekTellHowTheCacheDiffers(t *testing.T) {
	r := newRig(t)
	other := pinOf(r.publish(id, atom.Draft, "other"))
	r.publish(numbered(1), atom.Draft, "x")
	locked := r.beside(asJob(id, pinOf(Simple(id, atom.Draft, "pinned")))).closeLater()
	_, err := locked.Upkeep.Audit(ID(id))
	Refused(t, err, atom.PinMismatch, `"a.txt" differs`)
	_, err = locked.Peek(t.Context(), ID(id), other.Files.Digest())
	Refused(t, err, atom.PinMismatch)
	_, err = locked.Upkeep.Inspect(ID(numbered(1)))
	Refused(t, err, atom.NotPinned)
}

func TestAnOpenFileWhoseContentIsLostIsReadFromItsPinsCommit(t *testing.T) {
	pinned := Simple(id, atom.Draft, "pinned")
	r := newRepositoryRig(t, Simple(id, atom.Draft, "head").In(id), pinned.In(id), asJob(id, atOldCommit(pinned)))
	entry := Must(r.Reopen(t.Context(), ID(id), pinned.Described()))
	defer entry.Release()
	Equal(t, "files", Must(readEntry(entry)), pinned)
}
