package atomtest

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"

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

// Config is the [[trusted_key]] table for this key.
func (s Signer) Config(catalog, role string) string {
	return fmt.Sprintf("[[trusted_key]]\ncatalog = %q\nid = %q\nrole = %q\nalgorithm = %q\npublic_key = %q\n",
		catalog, s.ID, role, s.Algorithm, s.PublicKey)
}
