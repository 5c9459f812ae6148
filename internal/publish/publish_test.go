package publish_test

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/cloudflare/circl/sign"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/publish"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

const draft = "id = 'acme/note/hi'\nversion = '1.0.0'\nlifecycle = 'draft' # stays\n"

func manifestIn(dir string) string {
	return string(Must(os.ReadFile(filepath.Join(dir, atom.ManifestName))))
}

func TestPublishKeepsHowAManifestIsSaved(t *testing.T) {
	key := vectorKey()
	published := func(manifest string) string {
		dir := t.TempDir() + "/note/hi@1.0.0"
		Files{atom.ManifestName: manifest, "a.txt": "a"}.Write(t, dir)
		Must(publish.Publish(dir, nil))
		unsigned := manifestIn(dir)
		Must(publish.Sign(dir, key, false))
		signed := manifestIn(dir)
		Equal(t, "signing only appends", strings.HasPrefix(signed, unsigned), true)
		Must(publish.Sign(dir, key, true))
		Equal(t, "signed again", manifestIn(dir), signed)
		Equal(t, "published again", Must(publish.Publish(dir, &key)).Changed, false)
		return unsigned
	}
	want := published(draft)
	Contains(t, want, "lifecycle = \"published\" # stays\nfiles = [\"a.txt\"]\n")
	for form, text := range Saved(draft) {
		Equal(t, form, published(text), Saved(want)[form])
	}
}

func TestPublishAddsToEveryShapeOfFiles(t *testing.T) {
	long := strings.Repeat("b", 90)
	for _, files := range []string{
		"", "files = []", "FILES = ['a']", "files = [\n  'a', # first\n]", "files = [ # none\n]", "[note]\nfiles = ['a']",
	} {
		dir := t.TempDir() + "/note/hi@1.0.0"
		Files{atom.ManifestName: draft + files, "a": "", "sub/\"ü\".txt": "", long: ""}.Write(t, dir)
		Must(publish.Publish(dir, nil))
		Equal(t, files, Must(atom.ParseManifest([]byte(manifestIn(dir)))).Declared, []string{"a", "atom.toml", long, "sub/\"ü\".txt"})
	}
}

func TestAFailureToWriteTheIndexLeavesTheManifest(t *testing.T) {
	top := t.TempDir()
	dir := top + "/note/hi@1.0.0"
	Files{atom.ManifestName: draft}.Write(t, dir)
	key := publish.Key{ID: "k", Load: func() (sign.PrivateKey, error) {
		Files{"exports": "in the way"}.Write(t, top)
		return vectorKey().Load()
	}}
	_, err := publish.Publish(dir, &key)
	Refused(t, err, atom.Storage, "catalog.json cannot be written")
	Equal(t, "the atom", Must(Read(os.DirFS(dir))), Files{atom.ManifestName: draft})
}

func TestAnEditDuringThePassphraseIsNotLost(t *testing.T) {
	dir := t.TempDir()
	Files{atom.ManifestName: draft}.Write(t, dir)
	_, err := publish.Sign(dir, publish.Key{ID: "k", Load: func() (sign.PrivateKey, error) {
		Files{atom.ManifestName: draft + "# mine"}.Write(t, dir)
		return vectorKey().Load()
	}}, false)
	Refused(t, err, atom.Storage, "changed it meanwhile")
	Equal(t, "manifest", manifestIn(dir), draft+"# mine")
}

func TestReleasesAtTheSameTimeAllReachTheIndex(t *testing.T) {
	top := t.TempDir()
	var releases sync.WaitGroup
	for _, slug := range strings.Split("abcdefgh", "") {
		dir := top + "/note/" + slug + "@1.0.0"
		Files{atom.ManifestName: strings.Replace(draft, "hi", slug, 1)}.Write(t, dir)
	}
	for _, dir := range Must(filepath.Glob(top + "/note/*")) {
		releases.Go(func() { Must(publish.Publish(dir, nil)) })
	}
	releases.Wait()
	index := string(Must(os.ReadFile(top + "/exports/catalog.json")))
	Equal(t, "published", strings.Count(index, `"published"`), 8)
}

func TestPublishRefusesAddedFilesThatTheHashDoesNotNotice(t *testing.T) {
	const id = "acme/note/hi@1.0.0"
	plain := Simple(id, atom.Published, "a\n")
	for name, files := range map[string]Files{
		"an empty one":        plain.With("new", ""),
		"a blank one":         NewSigner("k", "ML-DSA-44").SignAtom(id, plain).With("new", " \n"),
		"one beside an asset": Atom(id, atom.Published, Files{"a": "a"}, "note.asset = 'a'").With("new", "text"),
	} {
		dir := t.TempDir() + "/note/hi@1.0.0"
		files.Write(t, dir)
		_, err := publish.Publish(dir, nil)
		Refused(t, err, atom.HashMismatch, `"new" was added`, "raise the version")
		Equal(t, name, Must(Read(os.DirFS(dir))), files)
	}
}

func TestTwoReleasesCanBePreparedAtOnce(t *testing.T) {
	top := t.TempDir()
	Files{atom.ManifestName: draft, "a.txt": "first"}.Write(t, top+"/note/hi@1.0.0")
	Must(publish.Publish(top+"/note/hi@1.0.0", nil))
	released := manifestIn(top + "/note/hi@1.0.0")
	versions := []string{"1.1.0", "2.0.0"}
	for _, version := range versions {
		Files{atom.ManifestName: strings.Replace(released, "1.0.0", version, 1), "a.txt": version}.Write(t, top+"/note/hi@"+version)
	}
	for i, version := range versions {
		Must(publish.Publish(top+"/note/hi@"+version, nil))
		Equal(t, "atoms in the index", strings.Count(string(Must(os.ReadFile(top+"/exports/catalog.json"))), "slug"), i+2)
	}
}

func TestPublishWarnsOfASignatureFromBeforeADeprecation(t *testing.T) {
	dir := t.TempDir() + "/note/hi@1.0.0"
	Files{atom.ManifestName: draft, "a.txt": "text"}.Write(t, dir)
	Equal(t, "warnings at first", len(Must(publish.Publish(dir, new(vectorKey()))).Warnings), 0)
	Files{atom.ManifestName: strings.Replace(manifestIn(dir), "published", "deprecated", 1)}.Write(t, dir)
	Contains(t, strings.Join(Must(publish.Publish(dir, nil)).Warnings, "\n"), "if ours signed before", "sign --force")
}
