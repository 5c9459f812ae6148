package mirror

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache/store"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

const (
	draftTTL    = time.Hour
	notFoundTTL = 10 * time.Second
)

// catalogOf has the atoms cat/k/<slug>@1.0.0, each with the given edition in its one file.
func catalogOf(edition string, slugs ...string) Files {
	files := Files{"ATOMS.yml": "name: cat"}
	for _, slug := range slugs {
		files["atoms/k/"+slug+".json"] = fmt.Sprintf(`{"version": "1.0.0", "edition": %q}`, edition)
	}
	return files
}

// archiveRig is a server with an archive for each commit, and a store that several processes share.
type archiveRig struct {
	t      *testing.T
	origin *Origin
	clock  Clock
	root   string
	disk   *store.Store
	ttl    time.Duration
}

func newArchiveRig(t *testing.T) *archiveRig {
	r := &archiveRig{t: t, origin: NewOrigin(t), root: t.TempDir(), ttl: draftTTL}
	r.disk = Must(store.Open(r.root))
	t.Cleanup(func() { Check(t, r.disk.Close()) })
	return r
}

func (r *archiveRig) push(digit string, files Files) (commit string) {
	commit = strings.Repeat(digit, 40)
	for _, ref := range []string{"HEAD", commit} {
		r.origin.Put("tar.gz/"+ref, files.In("top").TarGz(commit))
	}
	return commit
}

func (r *archiveRig) process() *Set { return r.processOn(r.disk) }

func (r *archiveRig) processOn(snapshots fetch.SnapshotStore) *Set {
	source := Must(fetch.New(fetch.Options{Catalog: "cat", URL: r.origin.URL + "/tar.gz/{ref}"}))
	set := New(Options{
		Catalog: "cat", Sources: []Source{{Source: source, Canonical: true}}, Memory: r.disk,
		Snapshots: snapshots, DraftTTL: r.ttl, NotFoundTTL: notFoundTTL, Now: r.clock.Now,
	})
	r.t.Cleanup(set.Close)
	return set
}

func (r *archiveRig) fetch(set *Set, scope Scope, slug string, req fetch.Request) (result fetch.Result, err error) {
	req.ID = ID("cat/k/" + slug + "@1.0.0")
	err = set.Try(r.t.Context(), scope, func(s Source) (err error) {
		result, err = s.Fetch(r.t.Context(), req)
		return err
	})
	return result, err
}

func (r *archiveRig) want(set *Set, scope Scope, slug, edition string) fetch.Result {
	r.t.Helper()
	result, err := r.fetch(set, scope, slug, fetch.Request{})
	if err != nil {
		r.t.Error(err)
		return result
	}
	i, _ := atom.FindFile(result.Content.Files, slug+".json")
	Equal(r.t, slug, result.Content.Files[i].Digest, catalogOf(edition, slug).Described()[1].Digest)
	return result
}

func (r *archiveRig) refused(set *Set, scope Scope, slug string, kind atom.Kind, parts ...string) {
	r.t.Helper()
	_, err := r.fetch(set, scope, slug, fetch.Request{})
	Refused(r.t, err, kind, parts...)
}

func (r *archiveRig) wantRequests(n int) {
	r.t.Helper()
	Equal(r.t, "requests", r.origin.Count(""), n)
}
