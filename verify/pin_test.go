package verify_test

import (
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

func pinnedAs(files Files) *verify.Pinned {
	return &verify.Pinned{Files: files.Described(), Manifest: Must(verify.PinManifest([]byte(files[atom.ManifestName])))}
}

func TestAPinSurvivesADeprecationOrAnAddedSignatureAndNothingElse(t *testing.T) {
	const id, successor = "c/k/s@1.0.0", `superseded_by = "c/k/s@2.0.0"`
	first, second, assets := NewSigner("first", "ML-DSA-44"), NewSigner("second", "ML-DSA-44"), Files{"a.txt": "x"}
	with := func(lifecycle atom.Lifecycle, more ...string) Files {
		return first.SignHash(Atom(id, lifecycle, assets, more...))
	}
	original := with(atom.Published)
	for name, c := range map[string]struct {
		files   Files
		allowed bool
	}{
		"the same":                      {original, true},
		"deprecated":                    {with(atom.Deprecated, successor), true},
		"historic":                      {with(atom.Historic), true},
		"a signature added":             {second.SignBytes(second.SignHash(original)), true},
		"deprecated and signed anew":    {second.SignHash(Atom(id, atom.Deprecated, assets)), true},
		"a signature removed":           {Atom(id, atom.Published, assets), false},
		"a signature replaced":          {second.SignHash(Atom(id, atom.Published, assets)), false},
		"adopted":                       {with(atom.Adopted), false},
		"a draft":                       {with(atom.Draft), false},
		"a successor alone":             {with(atom.Published, successor), false},
		"a comment":                     {with(atom.Published, "# note"), false},
		"deprecated, with another key":  {with(atom.Deprecated, "note = 1"), false},
		"deprecated, with another file": {with(atom.Deprecated).With("a.txt", "y"), false},
	} {
		files, manifest := c.files.Described(), []byte(c.files[atom.ManifestName])
		Equal(t, name, pinnedAs(original).Difference(files, manifest) == "", c.allowed)
		exact := &verify.Pinned{Files: original.Described()}
		Equal(t, name+", without the key manifest", exact.Difference(files, manifest) == "", name == "the same")
	}
	forged := with(atom.Published, "# note").Described()
	Contains(t, pinnedAs(original).Difference(forged, []byte(with(atom.Deprecated)[atom.ManifestName])), "atom.toml")
}

func TestANewPinCoversEveryKeyOfASignatureAndAnOldOneKeepsItsMeaning(t *testing.T) {
	base := Simple("c/k/s@1.0.0", atom.Draft, "x")
	with := func(tables string) Files { return base.With(atom.ManifestName, base[atom.ManifestName]+tables) }
	const added = "[[signatures]]\nsigner_key_id = 'other'\n"
	for _, header := range []string{"[[signatures]]\nsigner_key_id = 'k'\n", "[signature.k]\n"} {
		signature := header + "algorithm = 'ML-DSA-65'\ncovers = 'atom'\nsignature = 'AAAA'\nsigned_at = '2020'\n"
		pin, old := pinnedAs(with(signature)), pinnedAs(with(signature))
		old.Manifest.SignatureTables = nil
		for changed, want := range map[string]bool{
			added + signature:        true,
			signature + added:        true,
			signature + "note = 1\n": false,
			strings.Replace(signature, "'atom'", "'content_hash'", 1): false,
			strings.Replace(signature, "2020", "2021", 1):             false,
		} {
			manifest := []byte(with(changed)[atom.ManifestName])
			Equal(t, changed, pin.Manifest.Allows(manifest), want)
			Equal(t, changed+"under an old pin", old.Manifest.Allows(manifest), true)
		}
	}
}

func TestAPinCoversWhatIsNestedInASignature(t *testing.T) {
	base := Simple("c/k/s@1.0.0", atom.Draft, "x")
	manifest := func(more string) []byte { return []byte(base[atom.ManifestName] + more) }
	table := func(key string) string {
		return "[[signatures]]\nsigner_key_id = '" + key + "'\nalgorithm = 'ML-DSA-65'\nsignature = 'AAAA'\n"
	}
	first, second := table("a"), table("b")
	for _, nested := range []string{"[signatures.note]\ntext = 'x'\n", "[[signatures.notes]]\n", "tags = ['x']\n", "note.text = 'x'\n"} {
		Equal(t, "added: "+nested, Must(verify.PinManifest(manifest(first))).Allows(manifest(first+nested)), false)
		pin := Must(verify.PinManifest(manifest(first + nested + second)))
		Equal(t, "moved to another signature: "+nested, pin.Allows(manifest(first+second+nested)), false)
		Equal(t, "in another order: "+nested, pin.Allows(manifest(second+first+nested)), true)
	}
}

func TestACommitIsHexOrRefused(t *testing.T) {
	signer, commit := NewSigner("key", "ML-DSA-44"), strings.Repeat("0a", 20)
	pinned := pinnedAs(signer.SignBytes(signer.SignHash(Simple("c/k/s@1.0.0", atom.Draft, "x"))))
	pinned.Commit = commit
	lock := verify.LockFile{ID("c/k/s@1.0.0"): pinned}
	for form, text := range Saved(strings.Replace(string(lock.Encode()), commit, strings.ToUpper(commit), 1)) {
		Equal(t, form, Must(verify.ParseLockFile("atoms.lock", []byte(text))), lock)
	}
	for _, bad := range []string{"", "main", "0a0a0a0", "--upload-pack=x", "../" + commit, commit + `\n`} {
		_, err := verify.ParseLockFile("atoms.lock", []byte(strings.Replace(string(lock.Encode()), commit, bad, 1)))
		Refused(t, err, atom.Config, "line 7", "whole commit in hex")
	}
}
