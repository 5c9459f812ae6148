package cache

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	. "github.com/atomcache/atomcache/internal/atomtest"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// asJob restarts the cache as a job's that pins files. With nil it is an ordinary cache again.
func (r *rig) asJob(files Files) {
	r.options.Lock, r.options.Job = nil, nil
	if files != nil {
		r.options.Lock = verify.LockFile{ID(id): {Files: files.Described()}}
		r.options.Job = &JobOptions{Got: func(atom.ID, *Entry, error) {}}
	}
	r.restart()
}

// withSavedCopy returns a cache that has no entry, and a copy of a draft that its source has moved on from.
func withSavedCopy(t *testing.T) (r *rig, saved Files) {
	r = newRig(t)
	saved = r.publish(id, atom.Draft, "one")
	r.asJob(saved)
	r.Prefetch(t.Context())
	r.origin.Publish(id, Simple(id, atom.Draft, "two"))
	r.asJob(nil)
	Must(r.Upkeep.Purge(t.Context(), ID(id)))
	r.asJob(saved)
	return r, saved
}

func TestASavedCopyDoesNotPassForWhatTheSourceHasNow(t *testing.T) {
	r, saved := withSavedCopy(t)
	r.want(id, saved)
	r.asJob(nil)
	r.want(id, Simple(id, atom.Draft, "two"))
}

func TestASavedCopyDoesNotHideARetirement(t *testing.T) {
	r, _ := withSavedCopy(t)
	r.origin.Publish(id, Simple(id, atom.Retired, "one"))
	r.clock.Advance(time.Minute)
	r.wantRefusal(id, atom.Withdrawn)
	r.restart()
	r.wantRefusal(id, atom.Withdrawn)
}

func TestADamagedCopyIsReplaced(t *testing.T) {
	r, saved := withSavedCopy(t)
	name := Must(filepath.Glob(r.root + "/.state/snapshots/pin-*"))[0]
	whole := Must(os.ReadFile(name))
	Check(t, os.Remove(name))
	Check(t, os.WriteFile(name, bytes.Replace(whole, []byte("one"), []byte("eno"), 1), 0o644))
	r.wantRefusal(id, atom.PinMismatch)
	r.want(id, r.origin.Publish(id, saved))
	Equal(t, "the new copy", Must(os.ReadFile(name)), whole)
}

func TestAJobWaitsForALifecycleCheckThatIsDue(t *testing.T) {
	r := newRig(t)
	files := r.publish(id, atom.Published, "x")
	r.origin.Publish(id, Simple(id, atom.Retired, "x"))
	r.clock.Advance(25 * time.Hour)
	r.options.Offline = true
	r.asJob(files)
	offline := Must(r.get(id, Request{}))
	Equal(t, "offline, the kernel may keep the atom", offline.ValidFor() > 0, true)
	offline.Release()

	r.options.Offline = false
	r.asJob(files)
	r.wantRefusal(id, atom.Withdrawn)
}

func TestACopyThatWasCutOffIsSavedAgain(t *testing.T) {
	r := newRig(t)
	r.asJob(r.publish(id, atom.Draft, "one"))
	r.Prefetch(t.Context())
	r.restart()
	name := Must(filepath.Glob(r.root + "/.state/snapshots/pin-*"))[0]
	whole := Must(os.ReadFile(name))
	Check(t, errors.Join(os.Remove(name), os.WriteFile(name, nil, 0o644)))
	r.Prefetch(t.Context())
	r.tasks.Wait()
	Equal(t, "the copy", Must(os.ReadFile(name)), whole)
}

// otherCache is a shared root whose atoms were all last confirmed at one time.
type otherCache struct {
	source      mirror.Source
	validatedAt time.Time
	asked       int
}

func (o *otherCache) Is(source mirror.Source) bool { return source.Name() == o.source.Name() }

func (*otherCache) List(string) []fetch.Listed { return nil }

func (o *otherCache) Ask(_ context.Context, _ atom.ID, ask func(Source) error) error {
	o.asked++
	return ask(Source{Source: o.source, ValidatedAt: o.validatedAt})
}

func TestASharedRootsDraftIsTakenOnlyIfItWasConfirmedLater(t *testing.T) {
	for name, later := range map[string]time.Duration{"own": -time.Minute, "shared": time.Minute} {
		r, host := newRig(t), NewOrigin(t)
		shared := &otherCache{source: sourceOf(host, false), validatedAt: r.Now().Add(later)}
		r.publish(id, atom.Draft, "own")
		host.Publish(id, Simple(id, atom.Draft, "shared"))
		withMirror(host)(&r.options)
		r.options.Job = &JobOptions{Shared: shared, Got: func(atom.ID, *Entry, error) {}}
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
