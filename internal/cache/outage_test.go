package cache

import (
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/mirror"
)

func TestASourcesTroubleTakesNoDraftAway(t *testing.T) {
	next := Simple(id, atom.Draft, "2")
	for name, broken := range map[string]Files{
		"an empty manifest":         next.With(atom.ManifestName, ""),
		"half a manifest":           next.With(atom.ManifestName, next[atom.ManifestName][:20]),
		"a new manifest, old asset": next.With("a.txt", "1"),
		"a new manifest, no asset":  next.Without("a.txt"),
		"another atom's manifest":   Simple(numbered(1), atom.Draft, "2"),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			cached := r.publish(id, atom.Draft, "1")
			r.origin.Publish(id, broken)
			r.clock.Advance(time.Hour)
			var warnings []string
			Equal(t, "files", Must(r.read(id, Request{Warn: func(w string) { warnings = append(warnings, w) }})), cached)
			Contains(t, strings.Join(warnings, "\n"), "could not be revalidated", "serving a stale draft")
			info, err := r.Upkeep.Inspect(ID(id))
			Check(t, err)
			Equal(t, "inspect has the cause", info.Refusal != nil, true)

			asked := r.origin.Count(id)
			r.clock.Advance(29 * time.Second)
			r.want(id, cached)
			Equal(t, "requests while it backs off", r.origin.Count(id), asked)
			r.clock.Advance(time.Second)
			r.want(id, r.origin.Publish(id, next))
		})
	}
}

func TestALaggingMirrorDoesNotUndoAnEdit(t *testing.T) {
	backup := NewOrigin(t)
	r := newRig(t, withMirror(backup))
	backup.Publish(id, r.publish(id, atom.Draft, "old"))
	r.clock.Advance(time.Hour)
	edited := r.publish(id, atom.Draft, "new")
	r.restart()
	r.origin.Break(Down)
	r.clock.Advance(time.Hour)
	r.want(id, edited)
	r.clock.Advance(time.Hour)
	r.want(id, backup.Publish(id, Simple(id, atom.Draft, "newest")))
}

// soonTimedOut has retries since a dial fails if the whole process is stalled for two timeouts. A timeout is not retried.
var soonTimedOut = fetch.Options{Timeout: 50 * time.Millisecond, Retries: 5}

func TestACommandDoesNotWaitForASourceThatAnotherFoundToHang(t *testing.T) {
	for _, path := range []string{"", "/catalog.tar.gz"} {
		origin := NewOrigin(t)
		withSource := func(options fetch.Options) func(*Options) {
			options.Catalog, options.URL, options.Layout = catalog, origin.URL+path, fetch.Cache
			source := Must(fetch.New(options))
			return func(o *Options) { o.Sources = map[string][]mirror.Source{catalog: {{Source: source, Canonical: true}}} }
		}
		first := rigOn(t, origin, withSource(soonTimedOut)).closeLater()
		another := func(adjust ...func(*Options)) *rig {
			return first.beside(append(adjust, withSource(fetch.Options{Timeout: time.Minute}))...).closeLater()
		}
		command := Request{Command: true, Began: time.Now()}
		answered := another()
		if path == "" {
			answered.publish(numbered(2), atom.Draft, "x")
		}

		origin.Break(Hang)
		for i := range 2 {
			_, err := first.read(numbered(i), command)
			Refused(t, err, atom.Unreachable, "timed out")
		}
		origin.Break(Down)
		wantCause := func(r *rig, req Request, cause string) {
			t.Helper()
			_, err := r.read(id, req)
			Refused(t, err, atom.Unreachable, cause)
		}
		wantCause(another(), command, "not asked, after another process met")
		wantCause(another(), Request{Command: true, Began: time.Now()}, "503")
		wantCause(another(func(o *Options) { o.Timeout = time.Minute }), command, "503")
		if path == "" {
			wantCause(answered, command, "503")
		}
		t.Setenv("ALL_PROXY", "http://127.0.0.1:1"+path)
		wantCause(another(), command, "503")
	}
}

func TestAJobStopsAskingASourceThatHangsForOneTimeout(t *testing.T) {
	for timeout, want := range map[time.Duration]string{time.Hour: "not asked again", time.Nanosecond: "timed out"} {
		origin := NewOrigin(t)
		origin.Break(Hang)
		options := soonTimedOut
		options.Catalog, options.URL = catalog, origin.URL+"/a.tgz"
		source := Must(fetch.New(options))
		job := rigOn(t, origin, func(o *Options) {
			o.Sources[catalog][0].Source, o.Timeout, o.Job = source, timeout, &JobOptions{Got: func(atom.ID, *Entry, error) {}}
		}).closeLater()
		job.wantRefusal(numbered(1), atom.Unreachable, "timed out")
		job.wantRefusal(numbered(2), atom.Unreachable, "timed out")
		_, err := job.read(id, Request{})
		Refused(t, err, atom.Unreachable, "/a.tgz: "+want)
	}
}
