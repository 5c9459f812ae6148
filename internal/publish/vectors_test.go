package publish_test

import (
	"os"
	"testing"

	"github.com/cloudflare/circl/sign"
	"github.com/cloudflare/circl/sign/mldsa/mldsa65"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/publish"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

// testdata/vectors/noble.mjs says how the vectors are made and checked.
func vector(name string) string { return string(Must(os.ReadFile("testdata/vectors/" + name))) }

func unsignedVector() Files { return Must(Read(os.DirFS("testdata/vectors/unsigned"))) }

func vectorKey() publish.Key {
	seed := make([]byte, mldsa65.SeedSize)
	for i := range seed {
		seed[i] = byte(i)
	}
	_, private := mldsa65.Scheme().DeriveKey(seed)
	return publish.Key{ID: "ours", Load: func() (sign.PrivateKey, error) { return private, nil }}
}

func TestWeSignWhatASecondImplementationVerified(t *testing.T) {
	dir := t.TempDir()
	unsignedVector().Write(t, dir)
	Must(publish.Sign(dir, vectorKey(), false))
	Equal(t, "the atom", Must(Read(os.DirFS(dir))), unsignedVector().With(atom.ManifestName, vector("ours.toml")))
}

func TestWeVerifyWhatASecondImplementationSigned(t *testing.T) {
	key := Must(verify.NewKey("noble", "catalog-maintainer", "", vector("noble.pub")))
	signed := unsignedVector().With(atom.ManifestName, vector("noble.toml"))
	commented := signed.With(atom.ManifestName, "# changed\n"+vector("noble.toml"))
	valid := func(files Files, wholeAtom bool) bool {
		dir := t.TempDir() + "/note/vector@1.0.0"
		files.Write(t, dir)
		key.WholeAtom = wholeAtom
		validation := publish.Validation{Trust: map[string]verify.Trust{"acme-atoms": {Keys: []verify.Key{key}}}}
		return Must(validation.Check(t.Context(), dir)).Atoms[0].Valid
	}
	Equal(t, "over the whole atom", valid(signed, true), true)
	Equal(t, "over the whole atom, which has changed", valid(commented, true), false)
	Equal(t, "over the hash", valid(commented, false), true)
}
