package atomtest

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strings"

	"github.com/cloudflare/circl/sign"
	"github.com/cloudflare/circl/sign/schemes"

	"github.com/atomcache/atomcache/atom"
)

// Signer is a key pair that follows from its ID.
type Signer struct {
	ID, Algorithm, PublicKey string
	private                  sign.PrivateKey
}

// NewSigner takes an algorithm such as "ML-DSA-65".
func NewSigner(id, algorithm string) Signer {
	seed := sha256.Sum256([]byte(id))
	public, private := schemes.ByName(algorithm).DeriveKey(seed[:])
	return Signer{id, algorithm, base64.StdEncoding.EncodeToString(Must(public.MarshalBinary())), private}
}

func (s Signer) sign(message string) string {
	return base64.StdEncoding.EncodeToString(s.private.Scheme().Sign(s.private, []byte(message), nil))
}

// SignBytes adds a [signature."id"] table to an atom made by Atom.
func (s Signer) SignBytes(f Files) Files {
	return f.With(atom.ManifestName, f[atom.ManifestName]+
		fmt.Sprintf("\n[signature.%q]\nalgorithm = %q\nvalue = %q\n", s.ID, s.Algorithm, s.sign(f.Hashed())))
}

// SignHash adds a [[signatures]] table to an atom made by Atom.
func (s Signer) SignHash(f Files) Files {
	return f.With(atom.ManifestName, f[atom.ManifestName]+
		fmt.Sprintf("\n[[signatures]]\nalgorithm = %q\nsigner_key_id = %q\ncovers = \"content_hash\"\nsignature = %q\n",
			s.Algorithm, s.ID, s.sign(f.Hash())))
}

// SignAtom adds a whole-atom signature to an atom made by Atom or Unhashed. It follows the manual and shares no code
// with the product, so it relies on the manifest having no blank line but those before signatures.
func (s Signer) SignAtom(id string, f Files) Files {
	const context = "atoms whole-atom signature v1"
	unsigned, _, _ := strings.Cut(f[atom.ManifestName], "\n\n")
	statement := context + "\n" + id + "\n"
	for _, file := range f.With(atom.ManifestName, strings.TrimSuffix(unsigned, "\n")).Described() {
		statement += fmt.Sprintf("%x  %s\n", file.Digest[:], file.Name)
	}
	value := s.private.Scheme().Sign(s.private, []byte(statement), &sign.SignatureOpts{Context: context})
	return f.With(atom.ManifestName, f[atom.ManifestName]+
		fmt.Sprintf("\n[[signatures]]\nalgorithm = %q\nsigner_key_id = %q\ncovers = \"atom\"\nsignature = %q\n",
			s.Algorithm, s.ID, base64.StdEncoding.EncodeToString(value)))
}

// Config is the [[trusted_key]] table for this key.
func (s Signer) Config(catalog, role string) string {
	return fmt.Sprintf("[[trusted_key]]\ncatalog = %q\nid = %q\nrole = %q\nalgorithm = %q\npublic_key = %q\n",
		catalog, s.ID, role, s.Algorithm, s.PublicKey)
}
