package cache

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

func TestAMirrorCannotMakeACanonicalDraftPermanent(t *testing.T) {
	backup := NewOrigin(t)
	r := newRig(t, withMirror(backup))
	draft := r.publish(id, atom.Draft, "real")
	throughOutage := func(text string) Files {
		r.origin.Break(Down)
		r.clock.Advance(time.Hour)
		files := backup.Publish(id, Simple(id, atom.Published, text))
		r.want(id, files)
		r.origin.Break(nil)
		r.clock.Advance(time.Hour)
		return files
	}
	throughOutage("forged")
	r.want(id, draft)
	r.want(id, r.origin.Publish(id, throughOutage("final")))
	Equal(t, "once the canonical source agrees", r.Listing.Summary(ID(id)).TTLStatus, "permanent")
}

func TestAMirrorCannotAddUncoveredFilesToASignedAtom(t *testing.T) {
	backup, signer := NewOrigin(t), NewSigner("key", "ML-DSA-44")
	key := Must(verify.NewKey(signer.ID, "catalog-maintainer", signer.Algorithm, signer.PublicKey))
	r := newRig(t, withMirror(backup), func(o *Options) { o.Trust = map[string]verify.Trust{catalog: {Keys: []verify.Key{key}}} })
	r.origin.Break(Down)
	signed := signer.SignBytes(Simple(id, atom.Published, "real"))
	backup.Publish(id, Files{"a.txt": "evil", ".o": "real", atom.ManifestName: signed[atom.ManifestName] + "[spec]\nasset = '.o'"})
	r.wantRefusal(id, atom.BadSignature, `no signature covers "a.txt"`)
}

func TestAnotherSources404HidesNoFailure(t *testing.T) {
	second := NewOrigin(t)
	r := newRig(t, func(o *Options) { o.Sources[catalog] = append(o.Sources[catalog], sourceOf(second, true)) })
	draft := r.publish(id, atom.Draft, "x")
	r.clock.Advance(time.Hour)
	r.origin.Break(Answer(401, ""))
	r.want(id, draft)

	r.origin.Publish(numbered(1), Simple(numbered(1), atom.Draft, "x"))
	for _, fault := range []Fault{Only("a.txt", Answer(403, "")), Answer(407, "")} {
		r.origin.Break(fault)
		r.wantRefusal(numbered(1), atom.Unreachable)
	}
}

func TestAnIndexOutageIsNoMissingIndex(t *testing.T) {
	backup := NewOrigin(t)
	backup.Break(Down)
	_, err := newRig(t, withMirror(backup)).Listing.Published(t.Context(), catalog, Request{})
	Refused(t, err, atom.Unreachable, "503")
}

func TestACommandRevalidatesFirstEvenWhileRefreshing(t *testing.T) {
	r := newRig(t, func(o *Options) { o.Stale = policy.StaleWhileRefreshing })
	r.publish(id, atom.Draft, "1")
	fresh := r.origin.Publish(id, Simple(id, atom.Draft, "2"))
	r.clock.Advance(time.Hour)
	Equal(t, "files", Must(r.read(id, Request{Command: true})), fresh)
}

// place does what `cache fetch --lock` does for a draft that the source has.
func (r *rig) place(files Files) {
	entry := Must(r.get(id, Request{Command: true, Pin: pinOf(files)}))
	defer entry.Release()
	Equal(r.t, "confirmed", Must(entry.Place(r.t.Context(), Request{Command: true})), true)
}

func TestAPostponedExpiryLastsAnHour(t *testing.T) {
	r := newRig(t, func(o *Options) { o.DraftTTL = 0 })
	pinned := r.publish(id, atom.Draft, "pinned")
	newer := r.origin.Publish(id, Simple(id, atom.Draft, "newer"))
	r.place(pinned)
	r.clock.Advance(postponement - 1)
	Equal(t, "a guest's command", Must(r.read(id, Request{Command: true, Guest: true})), pinned)
	r.want(id, pinned)
	r.clock.Advance(1)
	r.want(id, newer)
}

func TestADraftThatAnotherProcessPutsInAPlacedOnesSteadExpires(t *testing.T) {
	r := newRig(t, func(o *Options) { o.DraftTTL = time.Minute })
	r.place(r.publish(id, atom.Draft, "pinned"))
	other := r.beside()
	defer other.stop()
	r.clock.Advance(time.Minute)
	other.publish(id, atom.Draft, "second")
	third := r.origin.Publish(id, Simple(id, atom.Draft, "third"))
	r.clock.Advance(time.Minute)
	Equal(t, "a guest's command", Must(r.read(id, Request{Command: true, Guest: true})), third)
}

func TestADraftThatWillNotStayAtItsPathIsNotPlacedAsConfirmed(t *testing.T) {
	for cause, change := range map[string]func(*rig){
		"other sources": func(r *rig) {
			r.options.Sources = map[string][]mirror.Source{catalog: {sourceOf(r.origin, true), sourceOf(NewOrigin(t), true)}}
		},
		"a clock that was ahead": func(r *rig) { r.clock.Advance(-time.Minute) },
	} {
		r := newRig(t)
		pinned := r.publish(id, atom.Draft, "pinned")
		newer := r.origin.Publish(id, Simple(id, atom.Draft, "newer"))
		change(r)
		r.restart()
		entry := Must(r.get(id, Request{Command: true, Pin: pinOf(pinned)}))
		Equal(t, "confirmed, with "+cause, Must(entry.Place(t.Context(), Request{Command: true})), false)
		entry.Release()
		r.want(id, newer)
	}
}

func TestAPlacedDraftStaysThoughOnlyItsPinHasAskedForIt(t *testing.T) {
	r := newRig(t)
	draft := func(text string) Files {
		return r.origin.Publish(id, Unhashed(id, atom.Draft, Files{"a.txt": text}, "[spec]\nasset = 'a.txt'"))
	}
	pinned := draft("pinned")
	r.place(pinned)
	newer := draft("newer")
	r.want(id, pinned)
	r.clock.Advance(postponement)
	r.want(id, newer)
}

func TestAPostponedExpiryBindsAReaderWhoWasWaitingForTheLock(t *testing.T) {
	r := newRig(t, func(o *Options) { o.DraftTTL = 0 })
	pinned := r.publish(id, atom.Draft, "pinned")
	r.origin.Publish(id, Simple(id, atom.Draft, "newer"))
	early := Must(r.admit(ID(id), Request{}))
	r.place(pinned)
	Must(r.lookup(t.Context(), ID(id), early)).Release()
	r.want(id, pinned)
}

func TestAPlacedDraftIsNotEvicted(t *testing.T) {
	r := newRig(t, func(o *Options) { o.MaxSize = 1 })
	pinned := r.origin.Publish(id, Simple(id, atom.Draft, "pinned"))
	r.place(pinned)
	r.place(pinned)
	newer := r.origin.Publish(id, Simple(id, atom.Draft, "newer"))
	Must(r.Upkeep.Trim(t.Context(), true))
	r.want(id, pinned)

	Equal(t, "refreshed", Must(r.read(id, Request{Command: true, RefreshSince: time.Now()})), newer)
	Equal(t, "still leased", r.disk.PinnedNow()(store.Content(ID(id), pinned.Described())), false)
}

func TestAGuessedFileThatWasMissedComesWithTheNextCheck(t *testing.T) {
	backup := NewOrigin(t)
	r := newRig(t, withMirror(backup))
	partial := Unhashed(id, atom.Published, Files{"a.txt": "1"}, "content_hash = '"+Files{"a": "1"}.Hash()+"'", "[spec]\nasset = 'a.txt'")
	whole := r.origin.Publish(id, partial.With("spec.yaml", "real: 1\n"))
	backup.Publish(id, partial.With("spec.yaml", "forged: 1\n"))
	r.origin.Break(Only("spec.yaml", Answer(403, "slow down")))
	r.want(id, partial)

	r.origin.Break(Down)
	Equal(t, "from a mirror", Must(r.read(id, Request{RefreshSince: time.Now()})), partial)
	r.origin.Break(nil)
	r.clock.Advance(24 * time.Hour)
	r.want(id, partial) // This read starts the check.
	r.want(id, whole)

	r.origin.Publish(id, partial.With("spec.yaml", "edited: 1\n"))
	backup.Publish(id, nil)
	_, err := r.read(id, Request{RefreshSince: time.Now()})
	Refused(t, err, atom.HashMismatch, `"spec.yaml" differs`)
}

func TestLitterThatAnOlderRootHoldsIsNoPartOfAPermanentAtom(t *testing.T) {
	r := newRig(t)
	files := Unhashed(id, atom.Published, Files{"a.txt": "1"}, "content_hash = '"+Files{"a": "1"}.Hash()+"'", "[spec]\nasset = 'a.txt'")
	littered := files.With(".DS_Store", "junk")
	littered.Write(t, r.path(id))
	Check(t, r.disk.WriteRecord(store.Name(ID(id)), policy.Record{
		Files: littered.Described(), Lifecycle: atom.Published, Permanent: true, CheckedAt: r.Now(), ValidatedAt: r.Now(),
	}))
	r.want(id, littered)
	r.origin.Publish(id, files)
	Equal(t, "refreshed", Must(r.read(id, Request{RefreshSince: time.Now()})), files)
}

func TestAGuestsOfflineRequestChangesNothingForOthers(t *testing.T) {
	folder := t.TempDir()
	r := newRig(t, func(o *Options) {
		o.NotFoundTTL = time.Hour
		o.Sources[catalog] = append(o.Sources[catalog], mirror.Source{Source: Must(fetch.New(fetch.Options{Catalog: catalog, URL: folder}))})
	})
	guest := Request{Guest: true, Offline: true, Command: true}
	retired, draft, published := numbered(1), numbered(2), numbered(3)
	Simple(retired, atom.Published, "old").Write(t, folder+"/"+retired)
	Simple(draft, atom.Draft, "old").Write(t, folder+"/"+draft)
	r.origin.Publish(retired, Simple(retired, atom.Retired, "old"))
	cached := r.publish(draft, atom.Draft, "cached")
	files := r.publish(published, atom.Published, "x")
	r.origin.Publish(published, Simple(published, atom.Retired, "x"))
	r.clock.Advance(24 * time.Hour)

	_, err := r.read(retired, guest)
	Refused(t, err, atom.Unreachable, "--offline")
	r.wantRefusal(retired, atom.Withdrawn)
	Equal(t, "an expired draft", Must(r.read(draft, guest)), cached)
	r.publish(draft, atom.Draft, "newer")
	Equal(t, "an atom whose check is due", Must(r.read(published, guest)), files)
	r.want(published, files) // This read starts the check.
	r.wantRefusal(published, atom.Withdrawn)
}

func TestAListingIsAsRecentAsANotFoundOrComesWithAWarning(t *testing.T) {
	origin := NewOrigin(t)
	r := rigOn(t, origin, func(o *Options) {
		o.NotFoundTTL = time.Minute
		o.Sources[catalog][0].Source = Must(fetch.New(fetch.Options{Catalog: catalog, URL: origin.URL + "/a.tgz"}))
	})
	t.Cleanup(r.stop)
	list := func() (count int, warning string) {
		listed := Must(r.Listing.Published(t.Context(), catalog, Request{Warn: func(text string) { warning = text }}))
		return len(listed), warning
	}
	origin.Put("a.tgz", Files{"README.md": "x"}.TarGz(""))
	_, warning := list()
	Contains(t, warning, "no atoms at all")
	origin.Put("a.tgz", Simple(id, atom.Draft, "x").In(id).TarGz(""))
	list()
	Equal(t, "requests within the TTL", origin.Count("a.tgz"), 1)
	r.clock.Advance(time.Minute)
	Equal(t, "after it", fmt.Sprint(list()), "1")

	origin.Break(Down)
	r.clock.Advance(2 * time.Hour)
	count, warning := list()
	Equal(t, "in an outage", count, 1)
	Contains(t, warning, "kept snapshot", "503")
}

func TestALocalArchiveThatIsGoneIsListedFromItsSnapshot(t *testing.T) {
	dir := t.TempDir()
	Files{"a.tgz": Simple(id, atom.Draft, "x").In(id).TarGz("")}.Write(t, dir)
	r := newRig(t, func(o *Options) {
		o.Sources[catalog][0].Source = Must(fetch.New(fetch.Options{Catalog: catalog, URL: dir + "/a.tgz"}))
	})
	want := Must(r.Listing.Published(t.Context(), catalog, Request{}))
	Check(t, os.Remove(dir+"/a.tgz"))
	r.clock.Advance(2 * time.Hour)

	warning := ""
	Equal(t, "listed", Must(r.Listing.Published(t.Context(), catalog, Request{Warn: func(text string) { warning = text }})), want)
	Contains(t, warning, "kept snapshot")
	described, failure := r.Listing.Describe(t.Context(), catalog, true)
	Refused(t, failure, atom.Unreachable)
	Equal(t, "described", len(described), 1)
}

func TestADraftFollowsAnyChangeOfItsSource(t *testing.T) {
	origin := NewOrigin(t)
	first, second := Simple(id, atom.Draft, "first"), Simple(id, atom.Draft, "second")
	origin.Publish("first/"+id, first)
	origin.Publish("second/"+id, second)
	origin.Publish("first/kind/slug@1.0.0", second)
	origin.Break(func(_ http.ResponseWriter, req *http.Request) bool {
		req.URL.Path = strings.Replace(req.URL.Path, "by-query", req.URL.Query().Get("ref"), 1)
		return false
	})
	newer, older := t.TempDir(), t.TempDir()
	first.In(id).Write(t, newer)
	second.In(id).Write(t, older)
	for name := range second {
		Check(t, os.Chtimes(filepath.Join(older, id, name), time.Time{}, time.Unix(1e9, 0)))
	}
	for change, sources := range map[string][2]fetch.Options{
		"its query":              {{URL: origin.URL + "/by-query?ref=first"}, {URL: origin.URL + "/by-query?ref=second"}},
		"its layout":             {{URL: origin.URL + "/first", Layout: fetch.Cache}, {URL: origin.URL + "/first", Layout: fetch.Flat}},
		"a folder of older date": {{URL: newer}, {URL: older}},
	} {
		for _, canonical := range []bool{true, false} {
			r := newRig(t)
			for i, want := range []Files{first, second} {
				options := sources[i]
				options.Catalog, options.Layout = catalog, cmp.Or(options.Layout, fetch.Cache)
				r.options.Sources = map[string][]mirror.Source{catalog: {{Source: Must(fetch.New(options)), Canonical: canonical}}}
				r.restart()
				Equal(t, fmt.Sprint(change, ", canonical: ", canonical), Must(r.read(id, Request{})), want)
			}
		}
	}
}

func TestAChangeToTheCanonicalSourceLetsNoMirrorTakeADraftBack(t *testing.T) {
	backup := NewOrigin(t)
	r := newRig(t, withMirror(backup))
	backup.Publish(id, r.publish(id, atom.Draft, "older"))
	r.clock.Advance(2 * time.Hour)
	newer := r.publish(id, atom.Draft, "newer")
	r.options.Sources[catalog][0].Source = Must(fetch.New(fetch.Options{Catalog: catalog, URL: r.origin.URL + "/?sig=rotated"}))
	r.restart()
	r.origin.Break(Down)
	r.want(id, newer)
}

func TestTheFingerprintThatRecordsHoldStaysAsItIs(t *testing.T) {
	source := mirror.Source{Source: Must(fetch.New(fetch.Options{Catalog: catalog, URL: "https://atoms.example/"})), Canonical: true}
	Equal(t, "fingerprint", fingerprint([]mirror.Source{source}), "ce38eb855cc91233")
}
