package mirror

import (
	"fmt"
	"io/fs"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// folders makes sources that are never opened: names that start with "c" are canonical, and a mirror's digit is its priority.
func folders(names ...string) (sources []Source) {
	for _, name := range names {
		sources = append(sources, Source{Source: Must(fetch.New(fetch.Options{URL: "/" + name})), Canonical: name[0] == 'c', Priority: int64(name[1])})
	}
	return sources
}

// try answers for each source with the given kind, or with success, and returns who was asked.
func try(t *testing.T, set *Set, answers map[string]atom.Kind) (string, error) {
	var asked []string
	err := set.Try(t.Context(), Scope{}, func(s Source) error {
		asked = append(asked, s.Name()[1:])
		if kind, fails := answers[s.Name()[1:]]; fails {
			return atom.Errorf(kind, "said %s", kind)
		}
		return nil
	})
	return strings.Join(asked, " "), err
}

func TestOrderAndVerdict(t *testing.T) {
	const gone, down, page = atom.NotFound, atom.Unreachable, atom.Inconclusive
	type says = map[string]atom.Kind
	for name, c := range map[string]struct {
		sources string
		answers says
		asked   string
		kind    atom.Kind
		outage  bool
	}{
		"priority, ties in order":     {"m2 c2 m1b m1a c1", says{"c1": down, "c2": down, "m1a": down, "m1b": down}, "c2 c1 m1b m1a m2", "", false},
		"a definite no":               {"c1 c2 m1", says{"c1": page, "c2": gone}, "c1 c2", gone, false},
		"a second canonical source":   {"c1 c2 m1", says{"c1": gone}, "c1 c2", "", false},
		"404 beside an outage":        {"c1 c2 m1", says{"c1": down, "c2": gone, "m1": gone}, "c1 c2 m1", down, true},
		"403 is no answer":            {"c1 m1", says{"c1": page, "m1": gone}, "c1 m1", down, true},
		"mirrors only, all say no":    {"m1 m2", says{"m1": gone, "m2": gone}, "m1 m2", gone, false},
		"mirrors only, one is down":   {"m1 m2", says{"m1": down, "m2": gone}, "m1 m2", down, true},
		"altered outweighs an outage": {"c1 m1 m2", says{"c1": down, "m1": atom.HashMismatch, "m2": gone}, "c1 m1 m2", atom.HashMismatch, true},
		"a signature outweighs all":   {"c1 m1", says{"c1": atom.HashMismatch, "m1": atom.BadSignature}, "c1 m1", atom.BadSignature, false},
		"a body that fills the disk":  {"c1 m1", says{"c1": atom.Storage}, "c1 m1", "", false},
		"retirement ends the search":  {"c1 m1 m2", says{"c1": down, "m1": atom.Withdrawn}, "c1 m1", atom.Withdrawn, false},
	} {
		asked, err := try(t, New(Options{Sources: folders(strings.Fields(c.sources)...)}), c.answers)
		Equal(t, name+": asked", asked, c.asked)
		Equal(t, name+": kind", atom.KindOf(err), c.kind)
		if err != nil {
			Equal(t, name+": answers", len(atom.AsError(err).Answers), len(strings.Fields(asked)))
			Equal(t, name+": outage", Outage(err), c.outage)
		}
	}
}

func TestRestDoublesAndEnds(t *testing.T) {
	var clock Clock
	set := New(Options{Sources: folders("c1", "m1"), Now: clock.Now})
	down := map[string]atom.Kind{"c1": atom.Unreachable}
	for _, seconds := range []time.Duration{30, 60, 120, 240, 480, 600, 600} {
		asked, _ := try(t, set, down)
		Equal(t, "after its rest", asked, "c1 m1")
		clock.Advance(seconds*time.Second - 1)
		asked, _ = try(t, set, down)
		Equal(t, "during its rest", asked, "m1")
		Equal(t, "state", set.Health()[0].State, "resting")
		clock.Advance(1)
	}
	asked, _ := try(t, set, nil)
	Equal(t, "recovered", asked+" "+set.Health()[0].State, "c1 ok")
}

func TestRestingSourcesAreStillTriedLast(t *testing.T) {
	set := New(Options{Sources: folders("c1", "m1")})
	_, _ = try(t, set, map[string]atom.Kind{"c1": atom.Unreachable, "m1": atom.Unreachable})
	Equal(t, "all resting", set.Resting(Scope{}), true)
	asked, err := try(t, set, nil)
	Equal(t, "asked", asked, "c1")
	Check(t, err)
}

func webSource(origin *Origin) Source {
	return Source{Source: Must(fetch.New(fetch.Options{Catalog: "cat", URL: origin.URL, Layout: fetch.Cache})), Canonical: true}
}

func manifestFrom(t *testing.T, set *Set) error {
	return set.Try(t.Context(), Scope{}, func(s Source) error {
		_, err := s.Manifest(t.Context(), ID("cat/k/s@1.0.0"))
		return err
	})
}

func TestLongRetryAfterIsTheRest(t *testing.T) {
	var clock Clock
	origin := NewOrigin(t)
	origin.Break(Answer(429, "", "Retry-After", "3600"))
	set := New(Options{Sources: []Source{webSource(origin)}, Now: clock.Now})
	Refused(t, manifestFrom(t, set), atom.Unreachable, "429")
	Equal(t, "rests until", set.Health()[0].RestingUntil, clock.Now().Add(time.Hour))
}

type memory struct{ sync.Map }

func (m *memory) SaveMirrors(key string, data []byte) error { m.Store(key, data); return nil }

func (m *memory) LoadMirrors(key string) ([]byte, error) {
	stored, _ := m.Load(key)
	if data, ok := stored.([]byte); ok {
		return data, nil
	}
	return nil, fs.ErrNotExist
}

func TestNamedMirrorsAreRememberedAndRefreshed(t *testing.T) {
	var clock Clock
	origin, backup := NewOrigin(t), NewOrigin(t)
	backup.Publish("cat/k/s@1.0.0", origin.Publish("cat/k/s@1.0.0", Simple("cat/k/s@1.0.0", atom.Draft, "x")))
	origin.Put(fileName, Saved(fmt.Sprintf("[[mirror]]\ncatalog = 'cat'\nurl = %q\n", backup.URL))["utf16le"])
	options := Options{Catalog: "cat", Sources: []Source{webSource(origin)}, Memory: &memory{}, Now: clock.Now}
	run := func() error {
		set := New(options)
		defer set.background.Wait()
		return manifestFrom(t, set)
	}
	Check(t, run())
	Check(t, run())
	Equal(t, "requests for the list", origin.Count(fileName), 1)
	origin.Break(Down)
	Check(t, run())

	origin.Break(nil)
	origin.Put(fileName, "# no mirrors any more")
	clock.Advance(listLifetime)
	Check(t, run())
	origin.Break(Down)
	Refused(t, run(), atom.Unreachable)
}

const strangersList = `
[[mirror]]
catalog = "other"
url = "https://a.example/"
[[mirror]]
catalog = "cat"
url = "file:///etc"
[[mirror]]
catalog = "cat"
url = "https://10.0.0.1/"
[[mirror]]
catalog = "cat"
url = "https://b.example/"
priority = 2
token_env = "HOME"
`

func TestNamedMirrorsAreRestricted(t *testing.T) {
	mirrors, skipped, err := New(Options{Catalog: "cat"}).parseRemote([]byte(strangersList), fetch.Reach{})
	Check(t, err)
	Equal(t, "kept", mirrors, []named{{URL: "https://b.example/", Priority: 2}})
	Contains(t, strings.Join(skipped, "\n"), "line 3", "its own catalog only", "local file", "private address")
}

func FuzzMirrorFile(f *testing.F) {
	f.Add([]byte(strangersList))
	f.Fuzz(func(t *testing.T, data []byte) {
		set := New(Options{Catalog: "cat"})
		mirrors, _, _ := set.parseRemote(data, fetch.Reach{})
		for _, entry := range mirrors {
			if source := Must(set.open(entry, fetch.Reach{})); !source.Remote() || source.Reach() != (fetch.Reach{}) {
				t.Fatalf("kept %q", entry.URL)
			}
		}
	})
}
