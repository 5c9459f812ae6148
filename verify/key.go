package verify

import (
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"
	"time"

	"github.com/cloudflare/circl/sign"
	"github.com/cloudflare/circl/sign/mldsa/mldsa44"
	"github.com/cloudflare/circl/sign/mldsa/mldsa65"
	"github.com/cloudflare/circl/sign/mldsa/mldsa87"

	"github.com/atomcache/atomcache/atom"
)

// Key is a public key that the user trusts. Make one with NewKey.
type Key struct {
	ID, Role  string
	Revoked   bool
	ExpiresAt time.Time // zero: never
	WholeAtom bool      // only a signature with covers = "atom" counts

	public      sign.PublicKey
	fingerprint atom.Digest // one key counts once, under however many IDs
}

// NewKey reads a base64 ML-DSA-44, -65 or -87 public key.
func NewKey(id, role, algorithm, publicKey string) (Key, error) {
	schemes := []sign.Scheme{mldsa44.Scheme(), mldsa65.Scheme(), mldsa87.Scheme()}
	i := slices.IndexFunc(schemes, func(s sign.Scheme) bool { return strings.EqualFold(s.Name(), algorithm) })
	if i < 0 {
		return Key{}, atom.Errorf(atom.Config, "unknown algorithm %q; use ml-dsa-44, ml-dsa-65 or ml-dsa-87", algorithm)
	}
	raw := decodeBase64(publicKey)
	public, err := schemes[i].UnmarshalBinaryPublicKey(raw)
	if err != nil {
		return Key{}, atom.Errorf(atom.Config, "an %s public key is %d bytes in base64, but this gives %d",
			schemes[i].Name(), schemes[i].PublicKeySize(), len(raw))
	}
	return Key{ID: id, Role: strings.ToLower(role), public: public, fingerprint: sha256.Sum256(raw)}, nil
}

// decodeBase64 allows line breaks and missing padding. It returns nil for anything else.
func decodeBase64(text string) []byte {
	raw, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.Join(strings.Fields(text), ""), "="))
	if err != nil {
		return nil
	}
	return raw
}
