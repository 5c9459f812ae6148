package cache

import (
	"context"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

func TestPinnedContentDoesNotHideARetirement(t *testing.T) {
	r := newRig(t)
	pin := pinOf(r.publish(id, atom.Draft, "one"))
	running := r.beside(asJob(id, pin)).closeLater()
	defer Must(running.get(id, Request{})).Release()
	r.origin.Publish(id, Simple(id, atom.Retired, "one"))
	r.clock.Advance(2 * time.Hour)
	r.wantRefusal(id, atom.Withdrawn)
	running.wantRefusal(id, atom.Withdrawn)
}

func TestAJobWaitsForALifecycleCheckThatIsDue(t *testing.T) {
	r := newRig(t)
	files := r.publish(id, atom.Published, "x")
	r.origin.Publish(id, Simple(id, atom.Retired, "x"))
	r.clock.Advance(25 * time.Hour)
	entry := Must(r.beside(asJob(id, pinOf(files)), offline).closeLater().get(id, Request{}))
	Equal(t, "offline, the kernel may keep the atom", entry.ValidFor() > 0, true)
	entry.Release()

	_, err := r.job(pinOf(files))
	Refused(t, err, atom.Withdrawn)
}

// otherCache is a shared root whose atoms were all last confirmed at one time.
type otherCache struct {
	source      mirror.Source
	validatedAt time.Time
	permanent   bool
	asked       int
}

func (o *otherCache) Is(source mirror.Source) bool { return source.Name() == o.source.Name() }

func (*otherCache) List(string) []fetch.Listed { return nil }

func (o *otherCache) Ask(_ context.Context, _ atom.ID, _ *verify.Pinned, ask func(Asked) error) error {
	o.asked++
	return ask(Asked{Source: o.source, ValidatedAt: o.validatedAt, Permanent: o.permanent})
}

func TestASharedRootsDraftIsTakenOnlyIfItWasConfirmedLater(t *testing.T) {
	for name, later := range map[string]time.Duration{"own": -time.Minute, "shared": time.Minute} {
		r, host := newRig(t), NewOrigin(t)
		shared := &otherCache{source: sourceOf(host, false), validatedAt: r.Now().Add(later)}
		r.publish(id, atom.Draft, "own")
		host.Publish(id, Simple(id, atom.Draft, "shared"))
		withMirror(host)(&r.options)
		r.options.Shared, r.options.Job = shared, &JobOptions{Got: func(atom.ID, *Entry, error) {}}
		r.restart()
		r.origin.Break(Down)
		r.clock.Advance(2 * time.Hour)
		for range 10 {
			r.want(id, Simple(id, atom.Draft, name))
			r.clock.Advance(2 * time.Second)
		}
		Equal(t, "each read asks for it again", shared.asked > 2, false)
	}
}

func TestPeekGivesWhatReadersMayHaveAndAsksNoSource(t *testing.T) {
	r := newRig(t)
	pinned := r.publish(id, atom.Draft, "pinned")
	Must(r.job(pinOf(pinned)))
	r.clock.Advance(2 * time.Hour)
	named := r.publish(id, atom.Draft, "named")
	r.clock.Advance(25 * time.Hour)
	asked := r.origin.Count("/kind/")
	for digest, files := range map[atom.Digest]Files{{}: named, pinOf(named).Files.Digest(): named, pinOf(pinned).Files.Digest(): pinned} {
		entry := Must(r.Peek(t.Context(), ID(id), digest))
		Equal(t, digest.String(), Must(readEntry(entry)), files)
		entry.Release()
	}
	_, err := r.Peek(t.Context(), ID(id), atom.Digest{1})
	Refused(t, err, atom.NotCached)
	_, err = r.beside(asJob(numbered(1), pinOf(named))).closeLater().Peek(t.Context(), ID(id), pinOf(pinned).Files.Digest())
	Refused(t, err, atom.NotPinned)
	Equal(t, "requests", r.origin.Count("/kind/"), asked)
}

func TestASharedRootsCopyIsPermanentOnlyIfItIsSoThere(t *testing.T) {
	for _, permanent := range []bool{false, true} {
		host := NewOrigin(t)
		host.Publish(id, Simple(id, atom.Published, "x"))
		shared := &otherCache{source: sourceOf(host, false), validatedAt: time.Unix(1, 0), permanent: permanent}
		r := newRig(t, withMirror(host), func(o *Options) { o.Shared = shared })
		r.origin.Break(Down)
		entry := Must(r.get(id, Request{}))
		Equal(t, "permanent", entry.Permanent(), permanent)
		entry.Release()
	}
}
