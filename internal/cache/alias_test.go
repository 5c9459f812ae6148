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

const slug = catalog + "/kind/slug@"

// release publishes versions, and an index that does not tell their lifecycles.
func (r *rig) release(versions ...string) {
	entries := []string{`{"class": "kind", "slug": "slug-2@9.0.0"}`, `{"class": "kind", "slug": "slugs@9.0.0"}`}
	for _, version := range versions {
		r.origin.Publish(slug+version, Simple(slug+version, atom.Published, version))
		entries = append(entries, fmt.Sprintf(`{"class": "kind", "slug": "slug@%s"}`, version))
	}
	r.origin.Put("exports/catalog.json", "["+strings.Join(entries, ",")+"]")
}

// resolved returns a version, with "?" if there was a warning, or else the kind of the error.
func (r *rig) resolved(query string) string {
	defer r.tasks.Wait()
	alias, _ := atom.ParseAlias(slug + query)
	warned := ""
	id, _, err := r.Resolve(r.t.Context(), alias, Request{Warn: func(string) { warned = "?" }})
	return id.Version + warned + string(atom.KindOf(err))
}

func TestAnAliasFollowsTheIndexOnceADraftTTL(t *testing.T) {
	r := newRig(t, func(o *Options) { o.NotFoundTTL = 10 * time.Second })
	r.release("1.2.0", "1.10.0", "2.0.0-rc.1")
	Equal(t, "first", []string{r.resolved("latest"), r.resolved("1.2"), r.resolved("2"), r.resolved("3")},
		[]string{"1.10.0", "1.2.0", "2.0.0-rc.1", "not_found"})
	r.release("1.2.0", "1.10.0", "1.11.0")
	r.clock.Advance(time.Hour - 1)
	Equal(t, "within the TTL", r.resolved("1"), "1.10.0")
	Equal(t, "requests for the index", r.origin.Count("catalog.json"), 1)
	r.clock.Advance(1)
	Equal(t, "after it", r.resolved("1"), "1.11.0")

	r.release("3.0.0")
	Equal(t, "a name that was just missing", r.resolved("3"), "not_found")
	r.clock.Advance(10 * time.Second)
	Equal(t, "a little later", r.resolved("3"), "3.0.0")
}

func TestAnAliasPassesOverWhatIsRetiredOrGone(t *testing.T) {
	r := newRig(t)
	r.release("1.0.0", "1.1.0", "1.2.0", "2.0.0")
	r.origin.Publish(slug+"1.2.0", Simple(slug+"1.2.0", atom.Retired, "x"))
	r.origin.Publish(slug+"1.1.0", nil)
	r.origin.Publish(slug+"2.0.0", Simple(slug+"2.0.0", atom.Published, "x").With("a.txt", "altered"))
	Equal(t, "major", r.resolved("1"), "1.0.0")
	Equal(t, "all retired", r.resolved("1.2"), "retired")
	Equal(t, "a bad copy does not send a reader to an older version", r.resolved("latest"), "2.0.0")
}

func TestWithoutAnIndexAnAliasComesFromWhatIsCached(t *testing.T) {
	for fault, uncached := range map[*Fault]string{new(Down): "unreachable", new(Answer(404, "")): "not_found"} {
		r := newRig(t)
		r.release("1.0.0", "1.1.0")
		r.want(slug+"1.0.0", Simple(slug+"1.0.0", atom.Published, "1.0.0"))
		r.origin.Break(*fault)
		Equal(t, "cached", r.resolved("latest"), "1.0.0?")
		asked := r.origin.Count("catalog.json")
		Equal(t, "not cached", r.resolved("2"), uncached)
		Equal(t, "requests for the index", r.origin.Count("catalog.json"), asked)
	}
}

func TestARepeatedRefusalOfAnAliasIsSavedOnceAMinute(t *testing.T) {
	r := newRig(t)
	r.release("1.0.0")
	savedAt := func() time.Time {
		Equal(t, "refusal", r.resolved("9"), string(atom.NotFound))
		return r.disk.Refusals()[0].At
	}
	first := savedAt()
	r.clock.Advance(30 * time.Second)
	Equal(t, "after half a minute", savedAt(), first)
	r.clock.Advance(time.Minute)
	Equal(t, "saved again", savedAt().After(first), true)
}

func TestAnExpiredSnapshotResolvesAnAliasWithAWarningAndDeniesNone(t *testing.T) {
	for _, offline := range []bool{false, true} {
		r := newRepositoryRig(t, Simple(id, atom.Published, "x").In(id), nil, func(o *Options) { o.NotFoundTTL = time.Minute })
		resolve := func(query string) (warning string, err error) {
			alias := atom.Alias{Catalog: catalog, Class: "kind", Slug: "slug", Query: query}
			_, _, err = r.Resolve(t.Context(), alias, Request{Offline: offline, Warn: func(text string) { warning = text }})
			return warning, err
		}
		Must(r.Listing.Published(t.Context(), catalog, Request{}))
		Equal(t, "warning while it is fresh", Must(resolve("latest")), "")
		_, err := resolve("2")
		Refused(t, err, atom.NotFound)

		r.origin.Break(Down)
		r.clock.Advance(2 * time.Hour)
		cause := map[bool]string{false: "503", true: "--offline"}[offline]
		for range 2 { // The second time, the source is resting.
			Contains(t, Must(resolve("latest")), "a newer version may exist", cause)
			_, err = resolve("2")
			Refused(t, err, atom.Unreachable, cause)
			r.Listing.indexes.forget(catalog)
		}
	}
}

// withLaggingMirror adds a folder as a mirror that has only version 1.0.0.
func (r *rig) withLaggingMirror() {
	dir := r.t.TempDir()
	Simple(id, atom.Published, "1.0.0").In(id).Write(r.t, dir)
	r.options.Sources[catalog] = append(r.options.Sources[catalog], mirror.Source{Source: Must(fetch.New(fetch.Options{Catalog: catalog, URL: dir}))})
	r.restart()
}

func TestAMirrorsIndexTakesNoAliasBelowWhatIsCachedWhileItsSourceIsNotHeard(t *testing.T) {
	inAnOutage := []string{"1.1.0?", "1.0.0?", "unreachable"}
	for name, c := range map[string]struct {
		fault Fault
		want  []string
	}{
		"down": {Down, inAnOutage}, "401": {Answer(401, ""), inAnOutage}, "offline": {Down, []string{"1.1.0", "1.0.0", "not_found"}},
		"403":                     {Answer(403, ""), []string{"1.1.0", "1.0.0", "not_found"}},
		"the source has no index": {Only("catalog.json", Answer(404, "")), []string{"1.0.0", "1.0.0", "not_found"}},
	} {
		r := newRig(t)
		r.withLaggingMirror()
		r.release("1.0.0", "1.1.0")
		Equal(t, "before", r.resolved("1"), "1.1.0")
		r.origin.Break(c.fault)
		r.options.Offline = name == "offline"
		r.restart()
		Equal(t, name, []string{r.resolved("1"), r.resolved("1.0"), r.resolved("2")}, c.want)
	}
}

func TestInAnOutageAListingJoinsTheKeptSnapshotWithAMirrorAndWarns(t *testing.T) {
	const newer = slug + "1.1.0"
	for cause, fault := range map[string]Fault{"503": Down, "404": Answer(404, ""), ".zip": Answer(200, "damaged")} {
		r := newRepositoryRig(t, Simple(newer, atom.Published, "x").In(newer).And(Simple(id, atom.Retired, "x").In(id)), nil)
		r.withLaggingMirror()
		Must(r.Listing.Published(t.Context(), catalog, Request{}))
		r.origin.Break(fault)
		for refreshSince, want := range map[time.Time][]Listed{
			{}:         {{ID: ID(id), Lifecycle: atom.Retired}, {ID: ID(newer), Lifecycle: atom.Published}},
			time.Now(): {{ID: ID(id), Lifecycle: atom.Published}},
		} {
			warning := ""
			listed := Must(r.Listing.Published(t.Context(), catalog, Request{RefreshSince: refreshSince, Warn: func(text string) { warning = text }}))
			Equal(t, cause, listed, want)
			Contains(t, warning, "from a mirror", cause)
		}
	}
}

func TestAnAliasThatIsMissingCostsNoWholeDownload(t *testing.T) {
	r := newRepositoryRig(t, Simple(id, atom.Published, "x").In(id), nil, func(o *Options) { o.NotFoundTTL = time.Minute })
	for range 2 {
		_, _, err := r.Resolve(t.Context(), atom.Alias{Catalog: catalog, Class: "kind", Slug: "slug", Query: "2"}, Request{})
		Refused(t, err, atom.NotFound)
		r.clock.Advance(2 * time.Minute)
	}
	requests := r.origin.Requests("HEAD.tar.gz")
	Equal(t, "requests", len(requests), 2)
	Equal(t, "the second has a validator", requests[1].Header.Get("If-None-Match") != "", true)
}

func TestAnAliasAsksForFewOfTheVersionsThatAnIndexWronglyLists(t *testing.T) {
	r := newRig(t)
	var versions []string
	for i := range 2 * maxCandidates {
		versions = append(versions, fmt.Sprint("1.0.", i))
	}
	r.release(versions...)
	r.origin.Break(Only("/slug@", Answer(404, "")))
	Equal(t, "the alias", r.resolved("1"), "not_found")
	Equal(t, "requests", r.origin.Count("/slug@"), maxCandidates)
}

func TestAnAliasWhoseBestVersionCannotBeReachedStandsForNoneThatIsNotCached(t *testing.T) {
	r := newRig(t)
	r.release("1.0.0", "1.1.0")
	r.origin.Break(Only("@1.1.0", Down))
	Equal(t, "with nothing cached", r.resolved("1"), "unreachable")
	Must(r.read(slug+"1.0.0", Request{}))
	Equal(t, "with the older one cached", r.resolved("1"), "1.0.0?")
}

func TestAnAliasNeverMovesIfDraftsNeverExpire(t *testing.T) {
	r := newRig(t, func(o *Options) { o.DraftTTL = -1 })
	r.release("1.0.0")
	Equal(t, "at first", r.resolved("1"), "1.0.0")
	r.release("1.0.0", "1.1.0")
	r.clock.Advance(1000 * time.Hour)
	Equal(t, "later", r.resolved("1"), "1.0.0")
}
