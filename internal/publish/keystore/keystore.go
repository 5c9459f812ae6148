// Package keystore makes and finds a publisher's private keys. The Atom Key Spec forbids plain key files, so a key
// is either PKCS#8 in a file that age has encrypted with a passphrase, or comes from a command of the user's.
package keystore

import (
	"bytes"
	"context"
	"encoding/pem"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"filippo.io/age"
	"github.com/cloudflare/circl/pki"
	"github.com/cloudflare/circl/sign"
	"github.com/cloudflare/circl/sign/mldsa/mldsa65"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
)

// SigningFailed is the kind of error when a key cannot be made, had or used.
const SigningFailed atom.Kind = "signing"

const maxKeySize = 64 << 10

// Store is where the keys are.
type Store struct {
	Folder     string
	Command    []string // if set, it prints each key, and Folder is not read
	CommandDir string
}

var idPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@+-]*$`)

const maxIDSize = 64

// CheckID refuses an ID that could not safely be the name of a file.
func CheckID(id string) error {
	if len(id) > maxIDSize || !idPattern.MatchString(id) {
		return atom.Errorf(atom.Usage,
			"%q is no key ID; use up to 64 letters, digits, dots and hyphens, such as key-2026", id)
	}
	return nil
}

// File returns the path of a key's encrypted file.
func (s Store) File(id string) string { return filepath.Join(s.Folder, id+".age") }

// Generate makes and stores an ML-DSA-65 key. It never replaces one.
func (s Store) Generate(ctx context.Context, id string) (sign.PublicKey, error) {
	if err := CheckID(id); err != nil {
		return nil, err
	}
	taken := atom.Errorf(SigningFailed, "%s exists already, and a key is never overwritten; choose another ID", s.File(id))
	if _, err := os.Lstat(s.File(id)); err == nil {
		return nil, taken
	}
	passphrase, err := newPassphrase(ctx, id)
	if err != nil {
		return nil, err
	}
	public, private, err := mldsa65.Scheme().GenerateKey()
	if err != nil {
		return nil, err
	}
	sealed, err := encrypt(private, passphrase)
	if err == nil {
		err = create(s.File(id), sealed)
	}
	if errors.Is(err, fs.ErrExist) {
		return nil, taken
	} else if err != nil {
		return nil, atom.Errorf(SigningFailed, "the key cannot be stored: %w", err)
	}
	return public, nil
}

func encrypt(private sign.PrivateKey, passphrase string) ([]byte, error) {
	der, err := pki.MarshalPKIXPrivateKey(private)
	if err != nil {
		return nil, err
	}
	recipient, err := age.NewScryptRecipient(passphrase)
	if err != nil {
		return nil, err
	}
	var sealed bytes.Buffer
	w, err := age.Encrypt(&sealed, recipient)
	if err != nil {
		return nil, err
	}
	err = errors.Join(pem.Encode(w, &pem.Block{Type: "PRIVATE KEY", Bytes: der}), w.Close())
	return sealed.Bytes(), err
}

func create(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(filepath.Dir(path)), 0o755); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		_ = os.Remove(path) // Half a key would only block its ID.
		return err
	}
	for dir, made := filepath.Dir(path), 0; err == nil && made < 3; dir, made = filepath.Dir(dir), made+1 {
		err = atomicfile.Sync(dir) // Both folders above the key may be new too.
	}
	return err
}

// Load returns the private key with this ID.
func (s Store) Load(ctx context.Context, id string) (sign.PrivateKey, error) {
	if err := CheckID(id); err != nil {
		return nil, err
	}
	read, origin := s.decrypt, s.File(id)
	if len(s.Command) > 0 {
		read, origin = s.runCommand, "the output of [keys] command"
	}
	data, err := read(ctx, id)
	if err != nil {
		return nil, err
	}
	private, err := parsePrivateKey(data)
	if err != nil {
		return nil, atom.Errorf(SigningFailed, "%s is no ML-DSA private key in PKCS#8: %w", origin, err)
	}
	return private, nil
}

func (s Store) decrypt(ctx context.Context, id string) ([]byte, error) {
	file, err := os.Open(s.File(id))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, atom.Errorf(SigningFailed,
			"there is no key %s in %s; make it with `atoms keygen`, or set [keys] command", id, s.Folder)
	} else if err != nil {
		return nil, atom.Errorf(SigningFailed, "%w", err)
	}
	defer file.Close()
	passphrase, err := askPassphrase(ctx, "Passphrase of "+id+": ")
	if err != nil {
		return nil, err
	}
	identity, err := age.NewScryptIdentity(passphrase)
	if err != nil {
		return nil, atom.Errorf(SigningFailed, "%w", err)
	}
	var data []byte
	plain, err := age.Decrypt(file, identity)
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(plain, maxKeySize))
	}
	if _, wrong := errors.AsType[*age.NoIdentityMatchError](err); wrong {
		return nil, atom.Errorf(SigningFailed, "wrong passphrase for %s; try again", s.File(id))
	} else if err != nil { // The error is left out, since it may quote the file.
		return nil, atom.Errorf(SigningFailed,
			"%s is damaged, or was not encrypted by age; restore it from a backup", s.File(id))
	}
	return data, nil
}
