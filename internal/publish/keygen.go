package publish

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/publish/keystore"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
	"github.com/atomcache/atomcache/verify"
)

// Generated is a new key.
type Generated struct {
	File       string   `json:"key_file"`
	TrustedKey string   `json:"trusted_key"` // the table that readers add to their config
	Warnings   []string `json:"-"`
}

// Keygen makes a key that signs for catalog in this role.
func Keygen(ctx context.Context, keys keystore.Store, id, catalog, role string) (Generated, error) {
	if !atom.ValidName(catalog) {
		return Generated{}, atom.Errorf(atom.Usage,
			"--catalog must be a name in lower-case kebab-case, such as acme-atoms, not %q", catalog)
	}
	if _, err := verify.ParseRule("1 of role:" + role); err != nil || strings.ContainsAny(role, "+ \t\r\n") {
		return Generated{}, atom.Errorf(atom.Usage,
			"--role must be a name that a quorum can give, such as editor, not %q", role)
	}
	public, err := keys.Generate(ctx, id)
	if err != nil {
		return Generated{}, err
	}
	encoded, err := encodePublicKey(public)
	if err != nil {
		return Generated{}, err
	}
	made := Generated{File: keys.File(id), TrustedKey: fmt.Sprintf(
		"[[trusted_key]]\ncatalog = %q\nid = %q\nrole = %q\nalgorithm = %q\ncovers = \"atom\"\npublic_key = %q\n",
		catalog, id, strings.ToLower(role), strings.ToLower(public.Scheme().Name()), encoded)}
	// Output is easily lost, and no other command prints the public key.
	name := filepath.Join(keys.Folder, id+".toml")
	if err := cmp.Or(os.WriteFile(name, []byte(made.TrustedKey), 0o600), atomicfile.Sync(name), atomicfile.Sync(keys.Folder)); err != nil {
		made.Warnings = append(made.Warnings, "keep this output, since no copy of it could be stored: "+err.Error())
	}
	if len(keys.Command) > 0 {
		made.Warnings = append(made.Warnings, "[keys] command is set, so `atoms sign` will not read "+made.File)
	}
	return made, nil
}
