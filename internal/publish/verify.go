package publish

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// Verified is what Verify found.
type Verified struct {
	ID          string        `json:"id"`
	ContentHash string        `json:"content_hash"`
	HashScheme  verify.Scheme `json:"hash_scheme"`
	Signers     []string      `json:"signers"`
	QuorumMet   bool          `json:"quorum_met"` // false if no key is trusted for the catalog
	Warnings    []string      `json:"-"`
}

// Verify checks the hash of the atom in dir, wherever that lies, and its signatures if trust has keys for its catalog.
func Verify(dir string, trust map[string]verify.Trust) (v Verified, _ error) {
	if filepath.Base(dir) == atom.ManifestName {
		dir = filepath.Dir(dir)
	}
	f, err := open(dir)
	if err != nil {
		return v, err
	}
	id := f.manifest.ID
	if err := f.manifest.Admit(id); err != nil {
		return v, err
	} else if f.hash != "" && !f.hashed() {
		return v, f.staleHash("its publisher must run `atoms canonicalize --force`")
	}
	if v.HashScheme, err = verify.Hash(f.content()); err != nil {
		return v, err
	}
	v.ID, v.ContentHash, v.Signers = id.String(), f.hash, []string{}
	for _, name := range f.irregular {
		v.Warnings = append(v.Warnings, fmt.Sprintf("%q is no regular file, and is no part of the atom", name))
	}
	keys := trust[id.Catalog]
	signatures, err := f.quorum(keys)
	if err != nil {
		return v, err
	}
	if v.QuorumMet, v.Signers = len(keys.Keys) > 0, append(v.Signers, signatures.Signers...); !v.QuorumMet {
		v.Warnings = append(v.Warnings, unchecked(id.Catalog, trust))
	}
	signedWhole := v.QuorumMet && keys.Judge(id.Class, signatures.WholeAtom(), time.Now()) == nil
	if f.hash == "" && !signedWhole {
		return v, atom.Errorf(atom.HashMismatch, "it has no hash, so nothing vouches for its files; its publisher must run `atoms canonicalize`")
	}
	if uncovered := verify.Uncovered(f.content(), v.HashScheme); len(uncovered) > 0 && !signedWhole {
		v.Warnings = append(v.Warnings, "no hash covers "+strings.Join(uncovered, ", "))
	}
	return v, nil
}

// quorum checks the signatures, if there are keys to check them with.
func (f *folder) quorum(trust verify.Trust) (verify.Signatures, error) {
	if len(trust.Keys) == 0 {
		return verify.Signatures{}, nil
	}
	signatures, err := f.signatures(trust)
	if err == nil {
		err = trust.Judge(f.manifest.ID.Class, signatures, time.Now())
	}
	return signatures, err
}

// unchecked names the catalogs that do have keys, since one may be this one, mistyped.
func unchecked(catalog string, trust map[string]verify.Trust) string {
	warning := "signatures are not checked, since the config has no [[trusted_key]] for " + catalog
	if len(trust) > 0 {
		warning += ", but only for " + strings.Join(slices.Sorted(maps.Keys(trust)), ", ")
	}
	return warning
}
