package cache

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestDraftTTL(t *testing.T) {
	for ttl, want := range map[time.Duration][3]string{time.Hour: {"1", "1", "2"}, 0: {"2", "2", "2"}, -time.Second: {"1", "1", "1"}} {
		r := newRig(t, func(o *Options) { o.DraftTTL = ttl })
		r.publish(id, atom.Draft, "1")
		r.origin.Publish(id, Simple(id, atom.Draft, "2"))
		for i, step := range []time.Duration{0, time.Hour - 1, 1} {
			r.clock.Advance(step)
			r.want(id, Simple(id, atom.Draft, want[i]))
		}
	}
}

func TestValidityIsBoundedByTheRemainingTTL(t *testing.T) {
	r := newRig(t)
	r.publish(id, atom.Draft, "1")
	for _, c := range []struct{ passed, want time.Duration }{{0, time.Minute}, {time.Hour - 7*time.Second, 7 * time.Second}} {
		r.clock.Advance(c.passed)
		e := Must(r.get(id, Request{}))
		Equal(t, "valid for", e.ValidFor(), c.want)
		e.Release()
	}
}

// The kernel rounds any validity up to a few milliseconds, in which it would serve a stale draft.
func TestTTLZeroIsNeverValidOnARunningClock(t *testing.T) {
	r := newRig(t, func(o *Options) { o.DraftTTL, o.Now = 0, time.Now })
	r.publish(id, atom.Draft, "1")
	e := Must(r.get(id, Request{}))
	defer e.Release()
	Equal(t, "valid for", e.ValidFor(), 0)
}

func TestADraftFromTheFutureIsExpired(t *testing.T) {
	r := newRig(t)
	r.publish(id, atom.Draft, "1")
	r.clock.Advance(-24 * time.Hour)
	r.publish(id, atom.Draft, "2")
}

func TestStaleModesInAnOutage(t *testing.T) {
	for _, c := range []struct {
		mode   policy.StaleMode
		ttl    time.Duration
		served bool
	}{{policy.StaleIfUnreachable, time.Hour, true}, {policy.StaleWhileRefreshing, time.Hour, true}, {policy.StaleNever, time.Hour, false}, {policy.StaleIfUnreachable, 0, false}} {
		for _, offline := range []bool{false, true} {
			r := newRig(t, func(o *Options) { o.Stale, o.DraftTTL = c.mode, c.ttl })
			files := r.publish(id, atom.Draft, "1")
			r.origin.Break(Down)
			r.clock.Advance(time.Hour)
			var warnings []string
			got, err := r.read(id, Request{Offline: offline, Warn: func(w string) { warnings = append(warnings, w) }})
			if c.served {
				Equal(t, "files", got, files)
				Contains(t, strings.Join(warnings, ""), "stale draft")
			} else {
				Refused(t, err, atom.Unreachable)
			}
			Equal(t, "asked", r.origin.Count("slug@1.0.0/atom.toml") > 1, !offline)
		}
	}
}

func TestWhileRefreshingServesAtOnce(t *testing.T) {
	r := newRig(t, func(o *Options) { o.Stale = policy.StaleWhileRefreshing })
	old := r.publish(id, atom.Draft, "1")
	fresh := r.origin.Publish(id, Simple(id, atom.Draft, "2"))
	hold, release := Gate()
	r.origin.Break(hold)
	r.clock.Advance(time.Hour)
	e := Must(r.Get(t.Context(), ID(id), Request{}))
	defer e.Release()
	release()
	r.tasks.Wait()
	Equal(t, "held", Must(readEntry(e)), old)
	r.want(id, fresh)
}

func TestWorkInTheBackgroundLeavesMostOfTheQuotaToItsUser(t *testing.T) {
	for _, lifecycle := range []atom.Lifecycle{atom.Draft, atom.Published} { // One is refreshed, and the other checked.
		r := newRig(t, func(o *Options) { o.Stale = policy.StaleWhileRefreshing })
		const due, reserved = 2 * FetchesPerUser, 4
		for i := range due {
			r.publish(numbered(i), lifecycle, "1")
		}
		stall, release := Gate()
		r.origin.Break(Only("/n", stall))
		r.clock.Advance(25 * time.Hour)
		before := r.origin.Count("atom.toml")
		for i := range due {
			Must(r.Get(t.Context(), ID(numbered(i)), Request{})).Release()
		}
		Eventually(t, "the reserved slots fill", func() bool { return r.origin.Count("atom.toml") == before+reserved })
		Equal(t, "slots in use", r.slots.InUse(), reserved)

		r.origin.Publish(id, Simple(id, lifecycle, "1"))
		Must(r.Get(t.Context(), ID(id), Request{})).Release()
		release()
		r.tasks.Wait()
		Equal(t, "atoms asked for", r.origin.Count("atom.toml")-before, due+1)
	}
}

func TestWithAllRestingStaleIsServedAtOnceAndAMissStillAsks(t *testing.T) {
	r := newRig(t)
	stale := r.publish(id, atom.Draft, "1")
	r.origin.Break(Down)
	r.clock.Advance(time.Hour)
	r.want(id, stale)
	r.origin.Break(nil)
	asked := r.origin.Count("slug")
	r.want(id, stale)
	Equal(t, "requests while resting", r.origin.Count("slug"), asked)
	r.publish(catalog+"/kind/other@1.0.0", atom.Draft, "x")
}

func TestNotFoundIsRemembered(t *testing.T) {
	r := newRig(t, func(o *Options) { o.NotFoundTTL = 10 * time.Second })
	r.wantRefusal(id, atom.NotFound)
	files := r.origin.Publish(id, Simple(id, atom.Draft, "1"))
	r.clock.Advance(9 * time.Second)
	r.wantRefusal(id, atom.NotFound)
	r.clock.Advance(time.Second)
	r.want(id, files)
}

func TestADraftThatIsGoneFromItsSourceIsRemoved(t *testing.T) {
	r := newRig(t)
	r.publish(id, atom.Draft, "1")
	r.origin.Publish(id, nil)
	r.clock.Advance(time.Hour)
	r.wantRefusal(id, atom.NotFound)
	Equal(t, "entries and records", Must(r.Listing.Known()), nil)
}

func TestDraftWithoutASourceIsKept(t *testing.T) {
	r := newRig(t)
	files := r.publish(id, atom.Draft, "1")
	r.options.Sources = nil
	r.restart()
	r.clock.Advance(time.Hour)
	r.want(id, files)
	r.wantRefusal(catalog+"/kind/other@1.0.0", atom.NotFound, "no source")
	r.wantRefusal("unknown/kind/slug@1.0.0", atom.NotFound, "no catalog")
}

func TestTTLOfADeprecatedAtomFirstSeen(t *testing.T) {
	r := newRig(t)
	for name, c := range map[string]struct {
		make func(string, atom.Lifecycle, Files, ...string) Files
		want string
	}{"a@1.0.0": {Atom, "permanent"}, "b@1.0.0-draft.2": {Atom, "fresh"}, "c@1.0.0": {Unhashed, "fresh"}, "d@1.0.0+not-draft": {Atom, "permanent"}} {
		id := catalog + "/kind/" + name
		r.want(id, r.origin.Publish(id, c.make(id, atom.Historic, Files{"a": "x"})))
		Equal(t, name, r.Listing.Summary(ID(id)).TTLStatus, c.want)
	}
}

func TestLifecycleCheckAsksForTheManifestAloneOnceADay(t *testing.T) {
	r := newRig(t)
	files := r.publish(id, atom.Published, "1")
	r.origin.Publish(id, Atom(id, atom.Deprecated, Files{"a.txt": "1"}, "superseded_by = 'the/next/one@2.0.0'"))
	hold, release := Gate()
	r.origin.Break(hold)
	r.clock.Advance(24 * time.Hour)
	Must(r.Get(t.Context(), ID(id), Request{})).Release() // while the check is held back
	release()
	r.tasks.Wait()
	for range 3 {
		r.want(id, files)
	}
	Equal(t, "requests", []int{r.origin.Count("atom.toml"), r.origin.Count("a.txt")}, []int{2, 1})
	Equal(t, "lifecycle", r.Listing.Summary(ID(id)).Lifecycle, atom.Deprecated)
	Equal(t, "warnings", strings.Count(r.logged(), "superseded by the/next/one@2.0.0"), 1)
}

func TestAMirrorsRetirementIsNotRecorded(t *testing.T) {
	backup := NewOrigin(t)
	r := newRig(t, withMirror(backup))
	files := r.origin.Publish(id, Simple(id, atom.Published, "1"))
	backup.Publish(id, Simple(id, atom.Retired, "1"))
	r.origin.Break(Down)
	r.wantRefusal(id, atom.Withdrawn)
	Equal(t, "assets asked for", backup.Count("a.txt"), 0)
	r.origin.Break(nil)
	r.clock.Advance(time.Minute)
	r.want(id, files)
}

func TestMismatchedDraftsNeedTheirSetting(t *testing.T) {
	r := newRig(t)
	draft := r.origin.Publish(id, Simple(id, atom.Draft, "1").With("a.txt", "edited"))
	r.wantRefusal(id, atom.HashMismatch)
	r.options.AcceptMismatchedDrafts = true
	r.restart()
	r.want(id, draft)
	Contains(t, r.logged(), "accept_mismatched_drafts")
	r.want(id, draft)
	Equal(t, "verification", Must(r.Upkeep.Audit(ID(id))).Verification, "mismatched")
	const published = catalog + "/kind/published@1.0.0"
	r.origin.Publish(published, Simple(published, atom.Published, "1").With("a.txt", "edited"))
	r.wantRefusal(published, atom.HashMismatch)
}

func TestARefreshNeverJoinsAnEarlierFetch(t *testing.T) {
	r := newRig(t)
	old := r.publish(id, atom.Draft, "1")
	hold, release := Gate()
	defer release()
	r.origin.Break(Only("a.txt", Times(1, func(w http.ResponseWriter, req *http.Request) bool {
		hold(w, req)
		return Answer(http.StatusOK, old["a.txt"])(w, req)
	})))
	results := make(chan Files, 2)
	refresh := func() {
		e := Must(r.Get(t.Context(), ID(id), Request{Command: true, RefreshSince: time.Now()}))
		defer e.Release()
		results <- Must(readEntry(e))
	}
	go refresh()
	Eventually(t, "the first is under way", func() bool { return r.origin.Count("a.txt") == 2 })
	fresh := r.origin.Publish(id, Simple(id, atom.Draft, "2"))
	go refresh()
	Eventually(t, "the second waits", func() bool { jobs, shared := r.lookups.Counts(); return jobs == 2 || shared > 0 })
	release()
	Equal(t, "what the two got", map[string]bool{(<-results)["a.txt"]: true, (<-results)["a.txt"]: true}, map[string]bool{"1": true, "2": true})
	r.want(id, fresh)
}
