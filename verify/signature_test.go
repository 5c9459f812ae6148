package verify_test

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

func checked(trust verify.Trust, files Files) verify.Signatures {
	content := contentOf(files)
	scheme, _ := verify.Hash(content)
	return Must(trust.Check(content, scheme))
}

func judged(trust verify.Trust, files Files) error {
	return trust.Judge("k", checked(trust, files), time.Time{})
}

func trusting(s Signer, wholeAtom bool) verify.Trust {
	key := keyOf(s, "catalog-maintainer")
	key.WholeAtom = wholeAtom
	return verify.Trust{Keys: []verify.Key{key}}
}

func edited(files Files, old, replacement string) Files {
	return files.With(atom.ManifestName, strings.Replace(files[atom.ManifestName], old, replacement, 1))
}

func TestEachFaultOfASignatureHasItsOwnMessage(t *testing.T) {
	signer, stranger := NewSigner("ours", "ML-DSA-44"), NewSigner("theirs", "ML-DSA-44")
	impostor := stranger
	impostor.ID = signer.ID
	files := Simple(id, atom.Published, "x")
	faults := map[string]Files{
		"the atom is unsigned":         files,
		`the unknown key "theirs"`:     stranger.SignHash(files),
		"the signature of ours is bad": impostor.SignAtom(id, files),
		"signed only the content hash": signer.SignHash(files),
	}
	for want, faulty := range faults {
		err := judged(trusting(signer, true), faulty)
		Refused(t, err, atom.BadSignature)
		for message := range faults {
			Equal(t, message+" in "+err.Error(), strings.Contains(err.Error(), message), message == want)
		}
	}
	unhashed := signer.SignHash(Unhashed(id, atom.Draft, Files{"a": "x"}))
	Refused(t, judged(trusting(signer, false), unhashed), atom.BadSignature, "has none that matches")
}

func TestAWholeAtomSignatureCoversWhatTheHashLeavesOut(t *testing.T) {
	signer, second := NewSigner("key", "ML-DSA-65"), NewSigner("second", "ML-DSA-44")
	files := Atom(id, atom.Published, Files{"a": "one", "b": "two"})
	files = edited(files, `, "b"`, "") // so that b can be renamed without a change to the manifest
	signed := signer.SignAtom(id, signer.SignHash(files))
	strict, lax := trusting(signer, true), trusting(signer, false)
	Check(t, judged(strict, signed))
	Check(t, judged(strict, second.SignBytes(second.SignAtom(id, signed))))
	Check(t, lax.Judge("k", checked(lax, signed).WholeAtom(), time.Time{}))

	appended := func(text string) Files { return signed.With(atom.ManifestName, signed[atom.ManifestName]+text) }
	stripped := regexp.MustCompile(`covers = "atom"\n.*\n`).ReplaceAllString(signed[atom.ManifestName], "")
	for change, altered := range map[string]Files{
		"another ID":             edited(signed, "c/k/s", "c/k/t"),
		"another version":        edited(signed, "1.0.0", "1.0.1"),
		"another lifecycle":      edited(signed, "published", "adopted"),
		"a renamed file":         signed.Without("b").With("c", "two"),
		"an added file":          signed.With("c", ""),
		"moved bytes":            signed.With("a", "on").With("b", "etwo"),
		"a comment":              appended("# trust me\n"),
		"an asset in disguise":   appended("[signature]\nasset = 'b'\n"),
		"files in disguise":      appended("[SIGNATURE]\nFiles = ['b']\n"),
		"the signature stripped": signed.With(atom.ManifestName, stripped),
	} {
		t.Run(change, func(t *testing.T) {
			Refused(t, judged(strict, altered), atom.BadSignature)
			Check(t, judged(lax, altered))
			Equal(t, "signers of the whole", checked(lax, altered).WholeAtom().Signers, nil)
		})
	}
}

func TestAnUnhashedDraftCanBeSignedWhole(t *testing.T) {
	signer := NewSigner("key", "ML-DSA-65")
	signed := signer.SignAtom(id, Unhashed(id, atom.Draft, Files{"a": "x"}))
	Check(t, judged(trusting(signer, true), signed))
	Refused(t, judged(trusting(signer, true), signed.With("a", "y")), atom.BadSignature, "is bad")
}

func TestASignedFileCannotPassForAStatement(t *testing.T) {
	signer := NewSigner("key", "ML-DSA-44")
	forged := Simple(id, atom.Published, "evil")
	bait := signer.SignBytes(Simple(id, atom.Published, string(Must(verify.Statement(contentOf(forged))))))
	content := contentOf(forged)
	content.Manifest.Signatures = contentOf(bait).Manifest.Signatures
	content.Manifest.Signatures[0].OverAtom = true
	Equal(t, "signers", Must(trusting(signer, true).Signers(content, verify.Concatenated)), nil)
}

func TestAnAlteredCopyIsABadSignatureOnlyForAWholeAtomKey(t *testing.T) {
	signer := NewSigner("key", "ML-DSA-44")
	mismatch := atom.Errorf(atom.HashMismatch, "the cause")
	Refused(t, trusting(signer, true).Refusal(mismatch), atom.BadSignature, "the cause")
	Refused(t, trusting(signer, false).Refusal(mismatch), atom.HashMismatch)
	Refused(t, trusting(signer, true).Refusal(atom.Errorf(atom.Unreachable, "down")), atom.Unreachable)
	Check(t, trusting(signer, true).Refusal(nil))
}

func TestZeroValuesVerifyNothing(t *testing.T) {
	signer := NewSigner("key", "ML-DSA-44")
	content := contentOf(signer.SignAtom(id, signer.SignBytes(Simple(id, atom.Published, "x"))))
	unreadable := verify.Content{Manifest: content.Manifest, Files: content.Files}
	keyless := verify.Trust{Keys: []verify.Key{{}, {ID: "key", Role: "catalog-maintainer"}}}
	for _, c := range []struct {
		trust   verify.Trust
		content verify.Content
	}{
		{verify.Trust{}, content}, {keyless, content},
		{trusting(signer, false), verify.Content{}}, {trusting(signer, false), unreadable},
		{trusting(signer, true), verify.Content{Manifest: content.Manifest}},
	} {
		found, _ := c.trust.Check(c.content, verify.Concatenated)
		Refused(t, c.trust.Judge("", found, time.Time{}), atom.BadSignature)
	}
	_, err := verify.Statement(verify.Content{})
	Refused(t, err, atom.Invalid)
	var manifest *atom.Manifest
	Refused(t, manifest.Admit(atom.ID{}), atom.Invalid)
	Refused(t, manifest.CheckComplete(nil), atom.Invalid)
}

// Whatever is put into a manifest either changes its statement, or changes nothing but signatures for a reader.
func FuzzStatement(f *testing.F) {
	files := Atom(id, atom.Deprecated, Files{"a": "x"}, "superseded_by = 'c/k/s@2.0.0'", "[spec]", "asset = 'a'")
	manifest := files[atom.ManifestName]
	for _, seed := range []string{
		"[[signatures]]\nfiles = 'b'\n", "[signature]\nasset = 'b'\n", "[signature.k]\nvalue = '''\n'''\n", "signature.k.asset = 'b'\n",
	} {
		f.Add(seed, uint8(len(manifest)))
		f.Add(seed, uint8(0))
	}
	want := contentOf(files)
	statement := string(Must(verify.Statement(want)))
	f.Fuzz(func(t *testing.T, inserted string, at uint8) {
		cut := min(int(at), len(manifest))
		text := manifest[:cut] + inserted + manifest[cut:]
		if _, err := atom.ParseManifest([]byte(text)); err != nil {
			return
		}
		got := contentOf(files.With(atom.ManifestName, text))
		if other, err := verify.Statement(got); err == nil && string(other) == statement {
			got.Manifest.Signatures = nil
			Equal(t, text, got.Manifest, want.Manifest)
		}
	})
}
