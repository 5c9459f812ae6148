package verify

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"
	"sync"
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

// Trust is one catalog's keys and quorum rules.
type Trust struct {
	Keys  []Key
	Rules map[string]Rule // by class, or "default"
}

// A manifest can repeat a key's ID, and each try may hash the whole atom.
const maxTriesPerKey = 4

// Signers returns the IDs of the keys with a valid signature on c, whose hash matched under scheme.
// Revoked and expired keys are among them: Quorum leaves those out.
func (t Trust) Signers(c Content, scheme Scheme) ([]string, error) {
	if scheme == Unhashed || scheme == Mismatched {
		return nil, nil // nothing ties a signature to the files
	}
	var signers []string
	var hashed *bytes.Buffer
	for _, key := range t.Keys {
		algorithm, tries := key.public.Scheme(), 0
		for _, signature := range c.Manifest.Signatures {
			if signature.KeyID != key.ID || !strings.EqualFold(signature.Algorithm, algorithm.Name()) {
				continue
			}
			value := decodeBase64(signature.Value)
			if tries++; tries > maxTriesPerKey || len(value) != algorithm.SignatureSize() {
				continue
			}
			message := []byte(c.Manifest.ContentHash)
			if !signature.OverHashText {
				if hashed == nil {
					defer takeTurn(c)()
					var err error
					if hashed, err = c.hashedBytes(scheme); err != nil {
						return nil, err
					}
				}
				message = hashed.Bytes()
			}
			if algorithm.Verify(key.public, message, value, nil) {
				signers = append(signers, key.ID)
				break
			}
		}
	}
	return signers, nil
}

var largeCheck sync.Mutex

// takeTurn lets one large atom at a time be in memory.
func takeTurn(c Content) (done func()) {
	if slices.ContainsFunc(c.Files, func(file atom.File) bool { return file.Size*int64(len(c.Files)) > 16<<20 }) {
		largeCheck.Lock()
		return largeCheck.Unlock
	}
	return func() {}
}

// circl takes the message whole.
func (c Content) hashedBytes(scheme Scheme) (*bytes.Buffer, error) {
	size := int64(bytes.MinRead)
	for _, file := range c.covered(scheme) {
		size += file.Size + 1
	}
	hashed := bytes.NewBuffer(make([]byte, 0, size))
	return hashed, c.writeHashed(hashed, scheme)
}
