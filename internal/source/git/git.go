// Package git gets one commit of a repository with the user's own git, so that their keys,
// credential helpers and settings apply. It never prompts, and checks nothing out.
package git

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

// Failures that trying again will not mend.
var (
	ErrNotInstalled = errors.New("the program git is not in PATH; install it, or give the source as an archive")
	ErrRefused      = errors.New("access was refused")
	ErrAbsent       = errors.New("no such repository or ref")
	ErrStalled      = errors.New("git made no progress")
	ErrTooLarge     = errors.New("the commit is too large")
)

var (
	commitPattern = regexp.MustCompile(`^(?:[0-9a-fA-F]{40}|[0-9a-fA-F]{64})$`)
	refPattern    = regexp.MustCompile(`^\w[\w./+@-]*$`)
)

// IsCommit reports whether text is the full name of a commit.
func IsCommit(text string) bool { return commitPattern.MatchString(text) }

// ValidRef reports whether text can name a branch, tag or commit, and is safe in a command and in a URL.
func ValidRef(text string) bool {
	return len(text) <= 200 && refPattern.MatchString(text) && !strings.Contains(text, "..")
}

// Remote is a repository, and how to reach it.
type Remote struct {
	URL           string // as git takes it, without a password
	Authorization string // the value of that HTTP header, if any
	User          string // whose password to ask the credential helpers for, if any
	CAFile        string
	Timeout       time.Duration // without progress
	MaxSize       int64         // of what is fetched
}

// Resolve returns the commit that a ref names now, without fetching anything.
func (r Remote) Resolve(ctx context.Context, ref string) (string, error) {
	if IsCommit(ref) {
		return strings.ToLower(ref), nil
	}
	var listing []byte
	err := r.run(ctx, "", func(out io.Reader) (err error) {
		listing, err = io.ReadAll(io.LimitReader(out, 1<<20))
		return err
	}, "ls-remote", "--", r.URL, ref, ref+"^{}")
	if err != nil {
		return "", err
	}
	commits := map[string]string{}
	for line := range strings.Lines(string(listing)) {
		commit, name, _ := strings.Cut(strings.TrimSpace(line), "\t")
		commits[name] = commit
	}
	// This is git's own order. An annotated tag's commit is listed under its name and "^{}".
	for _, prefix := range []string{"", "refs/", "refs/tags/", "refs/heads/"} {
		for _, name := range []string{prefix + ref + "^{}", prefix + ref} {
			if IsCommit(commits[name]) {
				return commits[name], nil
			}
		}
	}
	return "", fmt.Errorf("%w: %s", ErrAbsent, ref)
}

// rawAttributes make an archive hold the bytes that were committed, whatever the user's or the repository's settings.
const rawAttributes = "* -text -eol -ident -filter -working-tree-encoding -export-ignore -export-subst\n"

// Archive fetches the commit that a ref names, without its history, and hands consume a zip of it.
// The zip has one top folder, and the commit as its comment. resolved is what Resolve gave for the ref.
func (r Remote) Archive(ctx context.Context, ref, resolved string, consume func(io.Reader) error) error {
	temporary, _ := filepath.Abs(os.TempDir()) // Git runs in another folder.
	dir, err := os.MkdirTemp(temporary, "atoms-git-")
	if err != nil {
		return fmt.Errorf("git needs a temporary folder; set TMPDIR: %w", errors.Unwrap(err))
	}
	defer os.RemoveAll(dir)
	format := "sha1" // It must be the remote's, whatever the user's default is.
	if len(resolved) == 2*sha256.Size {
		format = "sha256"
	}
	if err := r.run(ctx, dir, nil, "init", "--quiet", "--bare", "--template=", "--object-format="+format); err != nil {
		return err
	}
	if err := os.Mkdir(filepath.Join(dir, "info"), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(dir, "info", "attributes"), []byte(rawAttributes), 0o600); err != nil {
		return err
	}
	err = r.run(ctx, dir, nil, "fetch", "--depth=1", "--progress", "--no-tags", "--no-recurse-submodules", "--", r.URL, ref)
	if err != nil {
		return err
	}
	return r.run(ctx, dir, consume, "archive", "--format=zip", "-1", "--prefix=top/", "FETCH_HEAD")
}
