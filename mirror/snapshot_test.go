package mirror

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache/store"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestOneDownloadServesAllWaitersAndLaterProcesses(t *testing.T) {
	r := newArchiveRig(t)
	commit := r.push("1", catalogOf("old", "a", "b"))
	sets := []*Set{r.process(), r.process()}
	var all sync.WaitGroup
	for i := range 20 {
		all.Go(func() { r.want(sets[i%2], Scope{}, "a", "old") })
	}
	all.Wait()
	fetchedAt := r.clock.Now()
	r.clock.Advance(draftTTL - 1)
	result := r.want(r.process(), Scope{}, "b", "old")
	Equal(t, "commit and time", fmt.Sprint(result.Commit, result.ValidatedAt.Equal(fetchedAt)), commit+"true")
	r.wantRequests(1)

	r.clock.Advance(1)
	r.want(sets[0], Scope{}, "a", "old")
	r.want(sets[1], Scope{}, "b", "old")
	r.wantRequests(2)
	Equal(t, "downloads", r.origin.Bodies(), 1)

	r.push("2", catalogOf("new", "a", "b"))
	r.clock.Advance(draftTTL)
	r.want(sets[0], Scope{}, "a", "new")
	r.want(sets[1], Scope{}, "b", "new")
	r.wantRequests(3)

	r.clock.Advance(-time.Minute)
	r.want(sets[0], Scope{}, "a", "new")
	r.wantRequests(4) // A time in the future puts off nothing.
}

func TestAMissingNameAsksOncePerNotFoundTTL(t *testing.T) {
	r := newArchiveRig(t)
	r.push("1", catalogOf("old", "a"))
	set := r.process()
	for range 3 {
		for i := range 10 {
			r.refused(set, Scope{}, fmt.Sprint("typo", i), atom.NotFound)
		}
		r.clock.Advance(notFoundTTL)
	}
	r.wantRequests(3)
	r.push("2", catalogOf("new", "a", "added"))
	r.want(set, Scope{}, "added", "new")

	r.clock.Advance(notFoundTTL)
	r.origin.Break(Down)
	for i := range 10 {
		r.refused(set, Scope{}, fmt.Sprint("typo", i), atom.Unreachable, "503")
	}
	r.want(set, Scope{}, "a", "new")
	r.wantRequests(5)
}

func TestARefreshDownloadsOnceForAllItsAtoms(t *testing.T) {
	r := newArchiveRig(t)
	set := r.process()
	for i, edition := range []string{"1", "2", "3"} {
		r.push(edition, catalogOf(edition, "a", "b"))
		refresh := Scope{RefreshSince: time.Now()}
		r.want(set, refresh, "a", edition)
		r.want(set, refresh, "b", edition)
		r.wantRequests(i + 1)
		Equal(t, "validator", r.origin.Requests("")[i].Header.Get("If-None-Match"), "")
	}
	r.origin.Break(Down)
	r.refused(set, Scope{RefreshSince: time.Now()}, "a", atom.Unreachable)
}

func TestWithoutATTLEveryRequestAsks(t *testing.T) {
	r := newArchiveRig(t)
	r.ttl = 0
	set := r.process()
	for i, edition := range []string{"1", "2"} {
		r.push(edition, catalogOf(edition, "a"))
		r.want(set, Scope{}, "a", edition)
		r.wantRequests(i + 1)
	}
}

func TestTheLastGoodSnapshotOutlastsEveryFault(t *testing.T) {
	whole := catalogOf("new", "a").TarGz("")
	for cause, fault := range map[string]Fault{
		"503": Down, "404": Answer(404, ""), "web page": Answer(200, HomePage), "cut off": Answer(200, whole[:len(whole)-3]),
		"neither a .tar.gz": Answer(200, ""), "no files": Answer(200, Files{}.TarGz("")),
		"128 MiB": Answer(200, strings.Repeat("x", 5000), "Content-Length", fmt.Sprint(1<<30)),
	} {
		r := newArchiveRig(t)
		r.push("1", catalogOf("old", "a", "b"))
		set, stale := r.process(), Scope{AcceptStale: true}
		cached := r.want(set, Scope{}, "a", "old")
		r.clock.Advance(draftTTL)
		r.origin.Break(fault)

		for range 3 {
			Equal(t, "age", r.want(set, stale, "b", "old").ValidatedAt, cached.ValidatedAt)
		}
		r.wantRequests(2)
		r.refused(set, Scope{}, "b", atom.Unreachable, cause)
		r.refused(set, stale, "absent", atom.Unreachable, cause)
		_, err := r.fetch(set, stale, "a", fetch.Request{Previous: &fetch.Previous{Files: cached.Content.Files}})
		Refused(t, err, atom.Unreachable, cause)
	}
}

func TestOfflineAKeptSnapshotServes(t *testing.T) {
	r, offline := newArchiveRig(t), Scope{Offline: true}
	r.push("1", catalogOf("old", "a", "b"))
	r.refused(r.process(), offline, "a", atom.Unreachable, "--offline")
	r.want(r.process(), Scope{}, "a", "old")
	r.clock.Advance(10 * draftTTL)
	r.want(r.process(), offline, "b", "old")
	r.refused(r.process(), offline, "absent", atom.Unreachable)
	r.wantRequests(1)
}

// dyingStore stands for a process that is killed once it has made some writes.
type dyingStore struct {
	*store.Store
	writes int
}

func (s *dyingStore) SaveSnapshot(key string, content io.Reader) error {
	if s.writes--; s.writes < 0 {
		return nil
	}
	return s.Store.SaveSnapshot(key, content)
}

func (s *dyingStore) SaveSnapshotNote(key string, note []byte) error {
	if s.writes--; s.writes < 0 {
		return nil
	}
	return s.Store.SaveSnapshotNote(key, note)
}

func TestACrashWhileASnapshotIsReplacedLeavesOne(t *testing.T) {
	for writes, kept := range []string{"old", "old", "new", "new"} {
		r := newArchiveRig(t)
		r.push("1", catalogOf("old", "a"))
		r.want(r.process(), Scope{}, "a", "old")
		r.push("2", catalogOf("new", "a"))
		r.clock.Advance(draftTTL)
		r.want(r.processOn(&dyingStore{r.disk, writes}), Scope{}, "a", "new")
		r.want(r.process(), Scope{Offline: true}, "a", kept)

		r.push("1", catalogOf("old", "a"))
		r.clock.Advance(draftTTL)
		r.want(r.process(), Scope{}, "a", "old")
	}
}

func TestARemovedOrDamagedSnapshotIsDownloadedAgain(t *testing.T) {
	r := newArchiveRig(t)
	r.push("1", catalogOf("old", "a"))
	set := r.process()
	r.want(set, Scope{}, "a", "old")
	Check(t, r.disk.ClearSnapshots())
	r.want(set, Scope{}, "a", "old")
	r.wantRequests(2)

	name := Must(filepath.Glob(r.root + "/.state/snapshots/*.zip"))[0]
	sound := Must(os.ReadFile(name))
	Equal(t, "size", r.disk.Snapshots()[0].Size, int64(len(sound)))
	for at := 0; at < len(sound); at += 7 {
		damaged := []byte(string(sound))
		damaged[at] ^= 1
		Files{filepath.Base(name): string(damaged)}.Write(t, filepath.Dir(name))
		set := r.process()
		r.want(set, Scope{}, "a", "old")
		set.Close()
	}
	Check(t, r.disk.ClearSnapshots())
	Equal(t, "after clearing", len(r.disk.Snapshots()), 0)
}

func TestASnapshotNeedsNoStore(t *testing.T) {
	r := newArchiveRig(t)
	r.disk = Must(store.Open(r.root + "/absent"))
	r.push("1", catalogOf("old", "a", "b"))
	set := r.process()
	r.want(set, Scope{}, "a", "old")
	r.want(set, Scope{}, "b", "old")
	r.wantRequests(1)
}

func pinOf(result fetch.Result) fetch.Request {
	return fetch.Request{Commit: result.Commit, Exact: true, Expect: func(files []atom.File) error {
		if fmt.Sprint(files) != fmt.Sprint(result.Content.Files) {
			return atom.Errorf(atom.PinMismatch, "not the pinned files")
		}
		return nil
	}}
}

func TestAPinComesFromItsCommitOnceTheHeadHasMoved(t *testing.T) {
	r := newArchiveRig(t)
	first := r.push("1", catalogOf("old", "edited", "removed", "retired"))
	pins := map[string]fetch.Request{}
	for _, slug := range []string{"edited", "removed", "retired"} {
		pins[slug] = pinOf(r.want(r.process(), Scope{}, slug, "old"))
	}
	r.push("2", catalogOf("new", "edited").With("atoms/k/retired.json", `{"version": "1.0.0", "lifecycle": "retired"}`))
	r.clock.Advance(draftTTL)
	set := r.process()
	for _, scope := range []Scope{{}, {Offline: true}} {
		for _, slug := range []string{"edited", "removed"} {
			Equal(t, slug, Must(r.fetch(set, scope, slug, pins[slug])).Commit, first)
		}
		_, err := r.fetch(set, scope, "retired", pins["retired"])
		Refused(t, err, atom.Withdrawn)
	}
	Equal(t, "requests for the commit", r.origin.Count(first), 1)

	pin := pins["edited"]
	for commit, kind := range map[string]atom.Kind{
		r.push("3", catalogOf("other", "edited")): atom.PinMismatch, strings.Repeat("4", 40): atom.PinMismatch,
		"main": atom.Config, "../" + first[3:]: atom.Config,
	} {
		pin.Commit = commit
		_, err := r.fetch(set, Scope{}, "edited", pin)
		Refused(t, err, kind, "commit")
	}
}

func TestASnapshotNamesMirrorsButNoOtherSnapshot(t *testing.T) {
	r := newArchiveRig(t)
	var list strings.Builder
	for _, url := range []string{r.origin.URL + "/a.zip", r.origin.URL + "/{ref}", "git+" + r.origin.URL, "git@host.invalid:x", r.origin.URL + "/plain/"} {
		fmt.Fprintf(&list, "[[mirror]]\nurl = %q\n", url)
	}
	r.push("1", catalogOf("old", "a").With(fileName, list.String()))
	r.origin.Break(func(w http.ResponseWriter, req *http.Request) bool {
		return req.URL.Path != "/tar.gz/HEAD" && Down(w, req)
	})
	set := r.process()
	r.want(set, Scope{}, "a", "old")
	set.background.Wait()
	Equal(t, "sources", len(set.Health()), 2)
	Equal(t, "the mirror", set.Health()[1].Source, r.origin.URL+"/plain/")
	r.wantRequests(1)
}
