//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/rivo/uniseg"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

var palettes = Files{
	"ATOMS.yml":                          "atom_types: [palette]",
	"palettes/dusk/1.0.0/atom.yaml":      "description: A dark red",
	"palettes/dusk/1.10.0/atom.yaml":     "description: A DARK blue\nlifecycle: deprecated",
	"palettes/dusk/2.0.0/atom.yaml":      "description: A dark blue\nlifecycle: retired",
	"palettes/navy/1.0.0/atom.yaml":      "name: Große Bläue\ntags: [dark, blue]",
	"palettes/dark-blue/1.0.0/atom.yaml": "k: v",
	"palettes/ash/1.0.0/atom.yaml":       "description: Darker than a bluebell",
	"palettes/sky/1.0.0/atom.yaml":       "description: \"A light blue \\e[2J " + strings.Repeat("空", 100) + "\"",
}

// search returns the IDs without their catalog, and the warnings.
func (w *world) search(args ...string) (found, warnings string) {
	w.t.Helper()
	report := w.report(0, append([]string{"search"}, args...)...)
	for _, info := range report.Atoms {
		found += strings.TrimPrefix(info.ID, catalog+"/") + " "
	}
	// Every world has this catalog, whose source is down.
	isOwn := func(warning string) bool { return !strings.HasPrefix(warning, "schema-atoms: not searched") }
	for _, warning := range report.Warnings {
		if isOwn(warning) {
			warnings += warning + "\n"
		}
	}
	return strings.TrimSpace(found), warnings
}

func (w *world) wantFound(want string, args ...string) {
	w.t.Helper()
	found, warnings := w.search(args...)
	Equal(w.t, strings.Join(args, " "), found+warnings, want)
}

func TestSearchFindsTheLatestVersionsBestFirst(t *testing.T) {
	w := archiveWorld(t, palettes)
	const darkBlue = "palette/dark-blue@1.0.0 palette/navy@1.0.0 palette/dusk@1.10.0 palette/ash@1.0.0"
	w.wantFound(darkBlue, "Dark", "BLUE")
	w.wantFound(darkBlue, "dark blue palette")
	w.wantFound("palette/navy@1.0.0", "GROSSE", "bla\u0308ue")
	w.wantFound("", "dark", "red")
	w.wantFound("example-atoms/guide/hello@1.0.0", "hello")
	w.wantFound("", "hello", "--catalog", catalog)
	w.mount()
	w.wantFound(darkBlue, "dark", "blue", "--offline")
	Equal(t, "requests", w.origin.Count(""), 1)
	w.wantNothingStored()

	Equal(t, "the table", squeeze(w.expect(0, "search", "dusk").stdout),
		"ID LIFECYCLE DESCRIPTION "+catalog+"/palette/dusk@1.10.0 deprecated A DARK blue")
	var out struct{ Atoms json.RawMessage }
	Check(t, json.Unmarshal([]byte(w.expect(0, "search", "--json", "navy").stdout), &out))
	Equal(t, "JSON", string(out.Atoms), `[{"id":"model-atoms/palette/navy@1.0.0","lifecycle":"draft","name":"Große Bläue","tags":["dark","blue"]}]`)
	Contains(t, w.expect(0, "search", "--json", "absent").stdout, `"atoms":[]`)
	Contains(t, w.expect(1, "search", "--catalog", "absent", "x").stderr, `no catalog "absent"`)
	w.expect(4, "search", " ")
	w.expect(4, "search", "--catalog=", "x")
}

func TestSearchCutsADescriptionToTheTerminal(t *testing.T) {
	w := archiveWorld(t, palettes)
	needProgram(t, "script")
	Contains(t, w.expect(0, "search", "sky").stdout, `blue \x1b[2J `+strings.Repeat("空", 100))
	for _, columns := range []int{70, 71, 150} {
		_, line, _ := strings.Cut(w.sh(fmt.Sprintf("script -qec 'stty cols %d; atoms -q search sky' /dev/null", columns)), "\n")
		width := uniseg.StringWidth(strings.TrimSpace(line))
		Equal(t, fmt.Sprint(line, " fills ", columns), (width == columns || width == columns-1) && strings.Contains(line, "…"), true)
	}
}

func TestSearchReadsAWebServersIndexAndKeepsIt(t *testing.T) {
	w := newWorld(t, noRetries)
	Unhashed(id, atom.Draft, nil, `description = "Rounds a corner"`, `tags = ["geometry"]`).Write(t, w.home+"/site/kind/slug@1.0.0")
	w.expect(0, "index", "site")
	w.origin.Publish(catalog, Must(Read(os.DirFS(w.home+"/site"))))
	w.wantFound("kind/slug@1.0.0", "corner", "geometry")
	Equal(t, "requests for atoms", w.origin.Count("slug"), 0)

	w.origin.Break(Answer(http.StatusBadGateway, ""))
	w.expect(0, "cache", "prune")
	w.wantFound("kind/slug@1.0.0", "corner", "--offline")
	found, warnings := w.search("corner")
	Equal(t, "in an outage", found, "kind/slug@1.0.0")
	Contains(t, warnings, catalog+": only what is kept was searched", "502")

	w.expect(0, "cache", "purge", "--all", "--yes")
	found, warnings = w.search("hello")
	Equal(t, "other catalogs", found, "example-atoms/guide/hello@1.0.0")
	Contains(t, warnings, catalog, "not searched")
}

func TestSearchFindsTheCachedAtomsOfAServerWithoutAnIndex(t *testing.T) {
	w := newWorld(t)
	w.origin.Publish(id, Unhashed(id, atom.Draft, nil, `description = "Rounds a corner"`))
	w.expect(0, "cache", "fetch", id)
	found, warnings := w.search("corner")
	Equal(t, "found", found, "kind/slug@1.0.0")
	Contains(t, warnings, "only what is kept", "index")
}

func TestSearchAsksAllCatalogsAtOnce(t *testing.T) {
	w := newWorld(t)
	gate, open := Gate()
	w.origin.Put("a.tar.gz", palettes.TarGz(""))
	w.origin.Break(gate)
	config := []string{"network.timeout_seconds = 120"}
	for _, name := range []string{"one", "two", "three"} {
		config = append(config, fmt.Sprintf("[[source]]\ncatalog = %q\nurl = '%s/a.tar.gz'", name, w.origin.URL))
	}
	w.configure(config...)
	search := w.start(binary, "search", "navy")
	Eventually(t, "three requests wait", func() bool { return w.origin.Count("") == 3 })
	open()
	Contains(t, w.check(0, search).stdout, "one/palette/navy", "two/palette/navy", "three/palette/navy")
}

func TestASnapshotIsSharedWithTheLatestRelease(t *testing.T) {
	w := archiveWorld(t, palettes.With("palettes/new@1.0.0/composition.json", `{"name": "Newer"}`), "cache.not_found_ttl_seconds = 0")
	w.mountWithLatestRelease()
	w.expect(0, "cache", "fetch", catalog+"/palette/navy@1.0.0")
	w.wantFound("palette/ash@1.0.0", "bluebell")
	w.wantFound("", "newer")
	Equal(t, "requests while the release's snapshot is fresh", w.origin.Count("all"), 1)

	w.wantFound("palette/new@1.0.0", "newer", "--catalog", catalog)
	w.origin.Stop()
	w.wantSourceFiles(catalog+"/palette/sky@1.0.0", Files{"atom.yaml": palettes["palettes/sky/1.0.0/atom.yaml"]})
}
