package cache

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/mirror"
)

const archive = "catalog.tar.gz"

// newArchiveRig has a source that is an archive of so many drafts, each with a text that does not compress.
func newArchiveRig(t *testing.T, drafts int, adjust ...func(*Options)) (r *rig, atoms []Files) {
	origin, all := NewOrigin(t), Files{}
	for n := range drafts {
		var text strings.Builder
		for i := range 200 {
			text.WriteString(Files{"seed": fmt.Sprint(n, i)}.Hash())
		}
		atoms = append(atoms, Simple(numbered(n), atom.Draft, text.String()))
		all = all.And(atoms[n].In("top/" + strings.TrimPrefix(numbered(n), catalog+"/")))
	}
	origin.Put(archive, all.TarGz(""))
	source := Must(fetch.New(fetch.Options{Catalog: catalog, URL: origin.URL + "/" + archive}))
	r = rigOn(t, origin, append(adjust, func(o *Options) { o.Sources[catalog] = []mirror.Source{{Source: source, Canonical: true}} })...)
	t.Cleanup(r.stop)
	return r, atoms
}

func TestADraftExpiresWithItsSnapshot(t *testing.T) {
	r, atoms := newArchiveRig(t, 3)
	r.want(numbered(0), atoms[0])
	r.restart()
	r.clock.Advance(time.Hour - time.Second)
	r.want(numbered(1), atoms[1])
	Equal(t, "requests", r.origin.Count(archive), 1)
	r.clock.Advance(time.Second)
	Equal(t, "the one that was named last", r.Listing.Summary(ID(numbered(1))).TTLStatus, "expired")

	r.origin.Break(Down)
	var warnings []string
	Equal(t, "first named in an outage", Must(r.read(numbered(2), Request{Warn: func(w string) { warnings = append(warnings, w) }})), atoms[2])
	Contains(t, strings.Join(warnings, ""), "stale draft")
}

func TestSnapshotsCountTowardMaxSizeAndGoLast(t *testing.T) {
	r, atoms := newArchiveRig(t, 4, func(o *Options) { o.Now = time.Now })
	for n := range atoms {
		r.want(numbered(n), atoms[n])
	}
	usage := Must(r.Usage())
	for _, c := range []struct {
		maxSize  int64
		entries  int
		snapshot int64
	}{{usage.Bytes + usage.SnapshotBytes - 1, 3, usage.SnapshotBytes}, {usage.SnapshotBytes - 1, 0, 0}} {
		r.options.MaxSize = c.maxSize
		r.restart()
		Must(r.Upkeep.Prune(t.Context()))
		Equal(t, "entries and snapshots", []int64{int64(Must(r.Usage()).Entries), Must(r.Usage()).SnapshotBytes}, []int64{int64(c.entries), c.snapshot})
	}
}

func TestPruneRemovesTheSnapshotOfASourceThatIsGone(t *testing.T) {
	r, atoms := newArchiveRig(t, 1)
	r.want(numbered(0), atoms[0])
	Equal(t, "while it is configured", Must(r.Upkeep.Prune(t.Context())).Snapshots, 0)
	r.options.Sources = nil
	r.restart()
	Equal(t, "afterwards", Must(r.Upkeep.Prune(t.Context())).Snapshots, 1)
	Equal(t, "left", Must(r.Usage()).SnapshotBytes, 0)
}

func TestALargeArchiveIsUnpackedInTheRoot(t *testing.T) {
	origin, files := NewOrigin(t), Simple(id, atom.Published, "x")
	origin.Put("HEAD.tar.gz", files.In(id).With("too large for memory", strings.Repeat("\x00", 40<<20)).TarGz(""))
	r := rigOn(t, origin, withArchives(origin, "")).closeLater()
	t.Setenv("TMPDIR", r.root+"/absent")
	r.want(id, files)
}

func TestAnExpiredSnapshotTellsOfARetirementInAnOutage(t *testing.T) {
	other := Simple(numbered(1), atom.Draft, "x")
	r := newRepositoryRig(t, Simple(id, atom.Retired, "x").In(id).And(other.In(numbered(1))), nil)
	r.want(numbered(1), other)
	r.origin.Break(Down)
	r.clock.Advance(2 * time.Hour)
	r.wantRefusal(id, atom.Withdrawn)
}

func TestASnapshotTellsOfARetirementThoughDraftsNeverExpire(t *testing.T) {
	files := Simple(id, atom.Published, "x")
	r := newRepositoryRig(t, files.In(id), nil, func(o *Options) { o.DraftTTL = -1 })
	r.want(id, files)
	r.origin.Put("HEAD.tar.gz", Simple(id, atom.Retired, "x").In("top/"+id).TarGz(""))
	r.clock.Advance(25 * time.Hour)
	_, err := r.read(id, Request{Command: true})
	Refused(t, err, atom.Withdrawn)
}
