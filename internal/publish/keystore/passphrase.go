package keystore

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/term"

	"github.com/atomcache/atomcache/atom"
)

const passphraseVariable = "ATOMS_KEY_PASSPHRASE"

// newPassphrase asks twice, because a typing mistake would lose the key.
func newPassphrase(ctx context.Context, id string) (string, error) {
	first, err := askPassphrase(ctx, "New passphrase for "+id+": ")
	if err != nil {
		return "", err
	}
	second, err := askPassphrase(ctx, "The same again: ")
	if err == nil && first != second {
		return "", atom.Errorf(SigningFailed, "the two passphrases differ; try again")
	}
	return second, err
}

func askPassphrase(ctx context.Context, prompt string) (string, error) {
	if passphrase := os.Getenv(passphraseVariable); passphrase != "" {
		return passphrase, nil
	}
	terminal := int(os.Stdin.Fd())
	state, err := term.GetState(terminal)
	if err != nil {
		return "", atom.Errorf(SigningFailed,
			"the key needs a passphrase; run this in a terminal, or set %s", passphraseVariable)
	}
	fmt.Fprint(os.Stderr, prompt)
	defer fmt.Fprintln(os.Stderr)
	typed := make(chan []byte, 1)
	go func() {
		line, _ := term.ReadPassword(terminal) // An error leaves it empty, which is refused.
		typed <- line
	}()
	select {
	case <-ctx.Done():
		_ = term.Restore(terminal, state) // The reader still waits, and would leave the echo off.
		return "", atom.Errorf(atom.Interrupted, "interrupted")
	case line := <-typed:
		if len(line) == 0 {
			return "", atom.Errorf(SigningFailed, "the passphrase is empty; type one")
		}
		return string(line), nil
	}
}
