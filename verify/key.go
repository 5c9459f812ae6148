package verify

import (
	"cmp"
	"crypto/sha256"
	"encoding/asn1"
	"encoding/base64"
	"regexp"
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

var algorithms = []sign.Scheme{mldsa44.Scheme(), mldsa65.Scheme(), mldsa87.Scheme()}

// NewKey reads an ML-DSA-44, -65 or -87 public key: as PEM, or in base64, either raw or as a SubjectPublicKeyInfo
// (SPKI). Without an algorithm, a raw key is taken for ML-DSA-65, and the other forms name their own.
func NewKey(id, role, algorithm, publicKey string) (Key, error) {
	raw, named, err := decodeKey(publicKey)
	if err != nil {
		return Key{}, err
	}
	algorithm = cmp.Or(algorithm, named, "ml-dsa-65")
	i := slices.IndexFunc(algorithms, func(s sign.Scheme) bool { return strings.EqualFold(s.Name(), algorithm) })
	if i < 0 {
		return Key{}, atom.Errorf(atom.Config, "unknown algorithm %q; use ml-dsa-44, ml-dsa-65 or ml-dsa-87", algorithm)
	}
	if named != "" && named != algorithms[i].Name() {
		return Key{}, atom.Errorf(atom.Config, "this is an %s key, but algorithm says %s; correct either", named, algorithm)
	}
	public, err := algorithms[i].UnmarshalBinaryPublicKey(raw)
	if err != nil {
		return Key{}, atom.Errorf(atom.Config, "an %s public key is PEM, or %d bytes in base64, but this gives %d",
			algorithms[i].Name(), algorithms[i].PublicKeySize(), len(raw))
	}
	return Key{ID: id, Role: strings.ToLower(role), public: public, fingerprint: sha256.Sum256(raw)}, nil
}

var pemPattern = regexp.MustCompile(`(?s)-----BEGIN ([A-Z0-9 -]+?)-----(.*?)-----END `)

// decodeKey returns the raw key, and its algorithm if the text names one. It never quotes the text, which may be
// a private key. Unlike encoding/pem it allows the indentation that a key gets when it is pasted into a config.
func decodeKey(text string) (raw []byte, algorithm string, err error) {
	blocks := pemPattern.FindAllStringSubmatch(text, 2)
	if len(blocks) > 1 {
		return nil, "", atom.Errorf(atom.Config, "it holds several PEM blocks; give each key a [[trusted_key]] of its own")
	} else if len(blocks) == 1 {
		if label := blocks[0][1]; !strings.HasSuffix(label, "PUBLIC KEY") {
			return nil, "", atom.Errorf(atom.Config, "this PEM block is a %s; give the PUBLIC KEY", label)
		}
		text = blocks[0][2]
	}
	raw = decodeBase64(text)
	var info struct {
		Algorithm struct{ OID asn1.ObjectIdentifier }
		Key       asn1.BitString
	}
	if rest, err := asn1.Unmarshal(raw, &info); err != nil || len(rest) > 0 {
		return raw, "", nil
	}
	for _, scheme := range algorithms {
		if known, ok := scheme.(interface{ Oid() asn1.ObjectIdentifier }); ok && known.Oid().Equal(info.Algorithm.OID) {
			return info.Key.Bytes, scheme.Name(), nil
		}
	}
	return nil, "", atom.Errorf(atom.Config,
		"this is a key of another algorithm (%s); use an ML-DSA key, such as `atoms keygen` makes", info.Algorithm.OID)
}

// decodeBase64 allows line breaks and missing padding. It returns nil for anything else.
func decodeBase64(text string) []byte {
	raw, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.Join(strings.Fields(text), ""), "="))
	if err != nil {
		return nil
	}
	return raw
}
