package keystore_test

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"os"
	"strings"
	"testing"

	"github.com/cloudflare/circl/sign/mldsa/mldsa65"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/publish/keystore"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestAStoredKeyIsPrivateAndEncrypted(t *testing.T) {
	keys := keystore.Store{Folder: t.TempDir() + "/.atoms/keys"}
	t.Setenv("ATOMS_KEY_PASSPHRASE", "right")
	public := Must(keys.Generate(t.Context(), "k"))
	stored := string(Must(os.ReadFile(keys.File("k"))))
	Contains(t, stored, "age-encryption.org/v1\n-> scrypt ")
	Equal(t, "the file's mode", Must(os.Stat(keys.File("k"))).Mode().Perm(), 0o600)
	Equal(t, "the folder's mode", Must(os.Stat(keys.Folder)).Mode().Perm(), 0o700)

	_, err := keys.Generate(t.Context(), "k")
	Refused(t, err, keystore.SigningFailed, "never overwritten")
	Equal(t, "the same key", public.Equal(Must(keys.Load(t.Context(), "k")).Public()), true)

	t.Setenv("ATOMS_KEY_PASSPHRASE", "wrong")
	_, err = keys.Load(t.Context(), "k")
	Refused(t, err, keystore.SigningFailed, "wrong passphrase")
	Files{"plain.age": "a secret\n"}.Write(t, keys.Folder)
	_, err = keys.Load(t.Context(), "plain")
	Refused(t, err, keystore.SigningFailed, "not encrypted by age")
	_, err = keys.Load(t.Context(), "../k")
	Refused(t, err, atom.Usage, "no key ID")
}

func TestACommandMayPrintAKeyInAnyForm(t *testing.T) {
	// RFC 9881 puts these bytes before the seed of an ML-DSA-65 key.
	seed := strings.Repeat("\xf7", mldsa65.SeedSize)
	der := append(Must(hex.DecodeString("3034020100300b060960864801650304031204228020")), seed...)
	_, want := mldsa65.Scheme().DeriveKey([]byte(seed))
	armored := string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
	forms := Files(Saved(armored)).With("der", string(der)).With("base64", base64.StdEncoding.EncodeToString(der)+"\n")

	keys := keystore.Store{Command: []string{"sh", "-c", `cat "$ATOMS_KEY_ID"`}, CommandDir: t.TempDir()}
	forms.Write(t, keys.CommandDir)
	for form := range forms {
		Equal(t, form, want.Equal(Must(keys.Load(t.Context(), form))), true)
	}

	ed25519 := "MC4CAQAwBQYDK2VwBCIEI" + strings.Repeat("A", 43)
	for command, want := range map[string]string{
		"exit 3": "exit status 3", "yes": "over 64 KiB", "true": "no ML-DSA private key", "echo s3cret": "give PEM",
		"echo " + ed25519: "no ML-DSA private key", "sed 's/PRIVATE/ENCRYPTED &/' crlf": "it is encrypted",
	} {
		keys.Command = []string{"sh", "-c", command}
		_, err := keys.Load(t.Context(), "k")
		Refused(t, err, keystore.SigningFailed, want)
		Equal(t, "the output is quoted", strings.Contains(err.Error(), "s3cret"), false)
	}
}
