package verify_test

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

const id = "c/k/s@1.0.0"

type textReader struct {
	*strings.Reader
	io.Closer
}

func contentOf(files Files) verify.Content {
	return verify.Content{
		Manifest: Must(atom.ParseManifest([]byte(files[atom.ManifestName]))), Files: files.Described(),
		Open: func(name string) (verify.Reader, error) {
			return textReader{strings.NewReader(files[name]), io.NopCloser(nil)}, nil
		},
	}
}

func TestHashSchemes(t *testing.T) {
	assets := Files{"b.md": "b \r\n", "B.md": "B", "a.bin": "\x00 \r\n"}
	hashOf := func(text string) string { return Files{"x": text}.Hash() }
	bare := func(hash string) string { return strings.TrimPrefix(hash, "sha256:") }
	for _, c := range []struct {
		hash      string
		scheme    verify.Scheme
		uncovered []string
	}{
		{strings.ToUpper(bare(hashOf("b \r\n"))), verify.Asset, []string{"B.md", "a.bin"}},
		{bare(hashOf("B\x00 \r\nb \r\n")), verify.Concatenated, nil},
		{hashOf("B\n\x00 \r\nb\n"), verify.Canonical, nil},
		{bare(hashOf("B\n\x00 \r\nb\n")), verify.Mismatched, []string{"B.md", "a.bin", "b.md"}},
		{"", verify.Unhashed, []string{"B.md", "a.bin", "b.md"}},
	} {
		content := contentOf(Unhashed(id, atom.Draft, assets, "content_hash = '"+c.hash+"'", "[spec]\nasset = 'b.md'"))
		scheme, err := verify.Hash(content)
		Equal(t, "scheme", scheme, c.scheme)
		Equal(t, "refused", err != nil, c.scheme == verify.Mismatched)
		Equal(t, "uncovered", verify.Uncovered(content, scheme), c.uncovered)
	}
}

func TestHashRefusals(t *testing.T) {
	for _, lifecycle := range []atom.Lifecycle{atom.Published, atom.Adopted} {
		_, err := verify.Hash(contentOf(Unhashed(id, lifecycle, Files{"a": "x"})))
		Refused(t, err, atom.Invalid, "needs a content_hash")
	}
	_, err := verify.Hash(contentOf(Simple(id, atom.Draft, "x").Without("a.txt")))
	Refused(t, err, atom.Invalid, "incomplete", "a.txt")
	_, err = verify.Hash(contentOf(Simple(id, atom.Draft, "x").With(".a.txt.swp", "x")))
	Refused(t, err, atom.HashMismatch, `undeclared ".a.txt.swp"`)
	_, err = verify.Hash(contentOf(Simple(id, atom.Draft, "x").With("a.txt", "edited")))
	Refused(t, err, atom.HashMismatch, "atoms canonicalize --force")
}

func keyOf(s Signer, role string) verify.Key {
	return Must(verify.NewKey(s.ID, role, strings.ToLower(s.Algorithm), s.PublicKey))
}

func signersOf(trust verify.Trust, files Files) []string {
	content := contentOf(files)
	scheme, _ := verify.Hash(content)
	return Must(trust.Signers(content, scheme))
}

func TestBothSpellingsOfEachAlgorithm(t *testing.T) {
	files := Atom(id, atom.Published, Files{"a": "one", "b": "two"})
	for _, algorithm := range []string{"ML-DSA-44", "ML-DSA-65", "ML-DSA-87"} {
		signer, impostor := NewSigner("key", algorithm), NewSigner("other", algorithm)
		impostor.ID = signer.ID
		trust := verify.Trust{Keys: []verify.Key{keyOf(signer, "catalog-maintainer")}}
		for _, sign := range []func(Signer, Files) Files{Signer.SignBytes, Signer.SignHash} {
			signed := sign(signer, files)
			Equal(t, algorithm, signersOf(trust, signed), []string{"key"})
			Equal(t, "another key", signersOf(trust, sign(impostor, files)), nil)
			altered := signed.With("a", "evil")
			Equal(t, "altered bytes", signersOf(trust, altered), nil)
			rehashed := altered.With(atom.ManifestName, strings.Replace(signed[atom.ManifestName], files.Hash(), altered.Hash(), 1))
			Equal(t, "altered bytes and hash", signersOf(trust, rehashed), nil)
		}
	}
}

func TestQuorumCountsDistinctLiveKeys(t *testing.T) {
	var clock Clock
	key := func(id, role string) verify.Key { return keyOf(NewSigner(id, "ML-DSA-44"), role) }
	alias, revoked, expiring := key("m1", "catalog-maintainer"), key("revoked", "catalog-maintainer"), key("expiring", "catalog-maintainer")
	revokedAlias := revoked
	alias.ID, revokedAlias.ID, revoked.Revoked, expiring.ExpiresAt = "m1-again", "revoked-again", true, clock.Now()
	trust := verify.Trust{
		Keys: []verify.Key{key("m1", "catalog-maintainer"), key("m2", "catalog-maintainer"), key("e", "editor"), alias, revokedAlias, revoked, expiring},
		Rules: map[string]verify.Rule{
			"spec": Must(verify.ParseRule("1 of role:catalog-maintainer + 1 of role:editor")),
			"two":  Must(verify.ParseRule("2 of 3 of role:catalog-maintainer")),
			"sum":  Must(verify.ParseRule("1 of role:catalog-maintainer + 1 of role:catalog-maintainer")),
		},
	}
	for _, c := range []struct {
		class, signers string
		met            bool
	}{
		{"k", "m1", true}, {"k", "e", false}, {"k", "", false}, {"k", "revoked", false}, {"k", "revoked-again", false}, {"k", "expiring", false},
		{"spec", "m1 e", true}, {"spec", "m1 m2", false},
		{"two", "m1 m2", true}, {"two", "m1 m1", false}, {"two", "m1 m1-again", false}, {"sum", "m1", false}, {"sum", "m1 m2", true},
	} {
		Equal(t, c.class+" signed by "+c.signers, trust.Quorum(c.class, strings.Fields(c.signers), clock.Now()) == nil, c.met)
	}
	Check(t, trust.Quorum("k", []string{"expiring"}, clock.Now().Add(-time.Second)))
	Refused(t, trust.Quorum("k", []string{"revoked"}, clock.Now()), atom.BadSignature, "revoked is revoked", "1 of role:catalog-maintainer")
}

func TestRuleMistakes(t *testing.T) {
	for _, text := range []string{"", "0 of role:a", "3 of 2 of role:a", "1 of a", "1 of role:a +", "99999999999999999999 of role:a"} {
		_, err := verify.ParseRule(text)
		Refused(t, err, atom.Config)
	}
}

func FuzzParseRule(f *testing.F) {
	f.Add("1 of role:a + 2 OF 3 of  role:b-c")
	f.Fuzz(func(t *testing.T, text string) {
		rule, err := verify.ParseRule(text)
		if err != nil {
			return
		}
		Equal(t, "written and read again", Must(verify.ParseRule(rule.String())), rule)
		Refused(t, verify.Trust{Rules: map[string]verify.Rule{"k": rule}}.Quorum("k", nil, time.Time{}), atom.BadSignature)
	})
}
