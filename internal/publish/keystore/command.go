package keystore

import (
	"context"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"io"
	"os"
	"os/exec"
	"strings"

	"github.com/cloudflare/circl/pki"
	"github.com/cloudflare/circl/sign"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// runCommand leaves the command our terminal, since a secrets manager may ask its user to log in.
func (s Store) runCommand(ctx context.Context, id string) ([]byte, error) {
	cmd := exec.CommandContext(ctx, s.Command[0], s.Command[1:]...)
	cmd.Dir, cmd.Stdin, cmd.Stderr = s.CommandDir, os.Stdin, os.Stderr
	cmd.Env = append(cmd.Environ(), "ATOMS_KEY_ID="+id)
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, atom.Errorf(SigningFailed, "[keys] command cannot be started: %w", err)
	}
	// A child of the command may keep the pipe open after the command has been killed.
	defer context.AfterFunc(ctx, func() { _ = stdout.Close() })()
	data, readErr := io.ReadAll(io.LimitReader(stdout, maxKeySize))
	_ = stdout.Close() // This ends a command that would print for ever.
	err = errors.Join(readErr, cmd.Wait())
	switch {
	case ctx.Err() != nil:
		return nil, atom.Errorf(atom.Interrupted, "interrupted")
	case len(data) == maxKeySize:
		return nil, atom.Errorf(SigningFailed,
			"[keys] command printed over %d KiB; have it print the key alone", maxKeySize>>10)
	case err != nil:
		return nil, atom.Errorf(SigningFailed, "[keys] command gave no key %s: %w", id, err)
	}
	return data, nil
}

// parsePrivateKey reads PKCS#8 as PEM, as base64 or as DER. Its errors quote nothing of the key.
func parsePrivateKey(data []byte) (sign.PrivateKey, error) {
	if text, err := tomlfile.Text(data); err == nil {
		block, _ := pem.Decode([]byte(strings.TrimSpace(text)))
		if block == nil {
			data, _ = base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
		} else if block.Type == "ENCRYPTED PRIVATE KEY" {
			return nil, errors.New("it is encrypted; have it decrypted first")
		} else {
			data = block.Bytes
		}
	}
	private, err := pki.UnmarshalPKIXPrivateKey(data)
	if err != nil {
		return nil, errors.New("give PEM, base64 or DER, with the key's seed in it")
	}
	if name := private.Scheme().Name(); !strings.HasPrefix(name, "ML-DSA-") {
		return nil, errors.New("it is an " + name + " key; make another")
	}
	return private, nil
}
