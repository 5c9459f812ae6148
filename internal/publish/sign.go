package publish

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/cloudflare/circl/sign"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/publish/keystore"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
	"github.com/atomcache/atomcache/verify"
)

// Key is a signing key. Load is called only for an atom that is fit to be signed, since it may ask for a passphrase.
type Key struct {
	ID   string
	Load func() (sign.PrivateKey, error)
}

// Sign appends the key's signatures to the atom.toml in dir. It replaces earlier ones by that key only if forced.
func Sign(dir string, key Key, force bool) (Outcome, error) {
	defer atomicfile.LockFolder(dir)()
	f, err := open(dir)
	if err != nil {
		return Outcome{}, err
	}
	if problems := f.check(); len(problems) > 0 {
		return Outcome{}, problems
	}
	if f.manifest.Lifecycle == atom.Retired {
		return Outcome{}, atom.Errorf(atom.Withdrawn,
			"the atom is retired, so readers refuse it whoever has signed; leave it as it is")
	}
	if !force && slices.ContainsFunc(f.manifest.Signatures, func(s atom.Signature) bool { return s.KeyID == key.ID }) {
		return Outcome{}, atom.Errorf(keystore.SigningFailed,
			"%s has signed the atom already; to replace its signatures, add --force", key.ID)
	}
	private, err := key.Load()
	if err == nil {
		err = f.sign(key.ID, private)
	}
	if err != nil {
		return Outcome{}, err
	}
	outcome := f.outcome()
	outcome.SignedBy = key.ID
	return outcome, save(f.change())
}

// sign replaces the key's [[signatures]] with one over the content hash, if there is one, and one over the whole atom.
func (f *folder) sign(id string, private sign.PrivateKey) error {
	if err := f.removeSignatures(func(signer, _ string) bool { return signer == id }); err != nil {
		return err
	}
	statement, err := verify.Statement(f.content())
	if err != nil {
		return err
	}
	add := func(covers string, message []byte, context string) error {
		value := private.Scheme().Sign(private, message, &sign.SignatureOpts{Context: context})
		return f.edit(f.top.Append(fmt.Sprintf("[[%s]]\nalgorithm = %q\nsigner_key_id = %q\ncovers = %q\nsignature = %q\n",
			f.signaturesKey(), private.Scheme().Name(), id, covers, base64.StdEncoding.EncodeToString(value))))
	}
	if f.hash != "" {
		err = add("content_hash", []byte(f.manifest.ContentHash), "")
	}
	if err == nil {
		err = add("atom", statement, verify.StatementContext)
	}
	if err != nil {
		return atom.Errorf(keystore.SigningFailed,
			"a [[signatures]] table cannot be added: %w; write any signatures as such tables", err)
	}
	if valid, err := f.signedWhole(id, private); err != nil || valid {
		return err
	}
	return atom.Errorf(keystore.SigningFailed,
		"readers would not accept the new signature; take the old ones out of %s", atom.ManifestName)
}

// signaturesKey keeps the manifest's own spelling, since readers take only one of two.
func (f *folder) signaturesKey() string {
	for _, key := range f.top.Keys() {
		if strings.ToLower(key) == "signatures" {
			return key
		}
	}
	return "signatures"
}

// removeSignatures removes the [[signatures]] and [signature.<key>] tables that drop chooses.
func (f *folder) removeSignatures(drop func(signer, covers string) bool) error {
	var paths [][]string
	for i, table := range f.top.Tables("signatures") {
		if drop(table.String("signer_key_id"), strings.ToLower(table.String("covers"))) {
			paths = append(paths, []string{"signatures", strconv.Itoa(i)})
		}
	}
	for _, signer := range f.top.Table("signature").Keys() {
		if drop(signer, "") {
			paths = append(paths, []string{"signature", strings.ToLower(signer)})
		}
	}
	return f.edit(f.top.RemoveTables(func(path []string) bool {
		return slices.ContainsFunc(paths, func(chosen []string) bool { return slices.Equal(chosen, path) })
	}))
}

// signedWhole reports whether a reader who trusts this key would find its signature over the whole atom.
func (f *folder) signedWhole(id string, private sign.PrivateKey) (bool, error) {
	public, _ := private.Public().(sign.PublicKey) // Every key of circl has one.
	encoded, err := encodePublicKey(public)
	if err != nil {
		return false, err
	}
	key, err := verify.NewKey(id, "", private.Scheme().Name(), encoded)
	if err != nil {
		return false, err
	}
	signatures, err := f.signatures(verify.Trust{Keys: []verify.Key{key}})
	return len(signatures.WholeAtom().Signers) > 0, err
}

func (f *folder) signatures(trust verify.Trust) (verify.Signatures, error) {
	scheme, err := verify.Hash(f.content())
	if err != nil {
		return verify.Signatures{}, err
	}
	return trust.Check(f.content(), scheme)
}

func encodePublicKey(public sign.PublicKey) (string, error) {
	raw, err := public.MarshalBinary()
	return base64.StdEncoding.EncodeToString(raw), err
}
