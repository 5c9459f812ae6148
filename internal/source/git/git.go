// Package git gets one commit of a repository with the user's own git, so that their keys,
// credential helpers and settings apply. It never prompts, and checks nothing out.
package git

import (
	"bytes"
	"cmp"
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
	ErrTooMany      = errors.New("the commit has too many entries")
	ErrMoved        = errors.New("the server redirects, which git may not follow with a credential; give the clone URL, with its .git")
	ErrOtherOwner   = errors.New("the repository is another user's; if you trust it, add its path to git's safe.directory setting")

	// ErrUnchanged says that the ref names the commit that the caller has.
	ErrUnchanged = errors.New("unchanged")
)

var (
	commitPattern = regexp.MustCompile(`^(?:[0-9a-fA-F]{40}|[0-9a-fA-F]{64})$`)
	shortCommit   = regexp.MustCompile(`^[0-9a-fA-F]{4,39}$`)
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
	Subdir        string        // If set, nothing outside this folder is archived.
	MaxSize       int64         // of what is fetched
	MaxEntries    int

	otherHeaders []string // The user's own, which go with Authorization.
}

// rawAttributes make an archive hold the bytes that were committed, whatever the user's or the repository's settings.
const rawAttributes = "* -text -eol -ident -filter -working-tree-encoding -export-ignore -export-subst\n"

// Archive fetches the commit that a ref names, without its history, and hands consume a zip of it, unless that is the
// commit have. The zip has one top folder, and the commit as its comment. It returns the commit that the ref named at first.
func (r Remote) Archive(ctx context.Context, ref, have string, consume func(io.Reader) error) (commit string, err error) {
	temporary, _ := filepath.Abs(os.TempDir()) // Git runs in another folder.
	dir, err := os.MkdirTemp(temporary, "atoms-git-")
	if err != nil {
		return "", fmt.Errorf("git needs a temporary folder; set TMPDIR: %w", errors.Unwrap(err))
	}
	defer os.RemoveAll(dir)
	if r.Authorization != "" {
		r.otherHeaders = r.configuredHeaders(ctx)
	}
	if commit, err = r.resolve(ctx, dir, ref); err != nil {
		return "", err
	} else if commit != "" && commit == have {
		return "", ErrUnchanged
	}
	if err := r.create(ctx, dir, commit); err != nil {
		return "", err
	}
	err = r.run(ctx, dir, nil, "fetch", "--depth=1", "--progress", "--no-tags", "--no-recurse-submodules", "--", r.URL, ref)
	if err != nil {
		return "", err
	}
	tree := []string{"FETCH_HEAD", "--"}
	if r.Subdir != "" {
		tree = append(tree, r.Subdir)
	}
	// A few trees can name each other's entries many millions of times, and an archive keeps all their names in memory.
	if err := r.run(ctx, dir, r.countEntries, append([]string{"ls-tree", "-r", "-t", "-z", "--name-only"}, tree...)...); err != nil {
		return "", err
	}
	// Without --worktree-attributes, git would load the trees outside Subdir too.
	return commit, r.run(ctx, dir, consume, append([]string{"archive", "--worktree-attributes", "--format=zip", "-1", "--prefix=top/"}, tree...)...)
}

// create makes dir an empty repository that can hold a commit, whatever the user's default object format is.
func (r Remote) create(ctx context.Context, dir, commit string) error {
	format := "sha1"
	if len(commit) == 2*sha256.Size {
		format = "sha256"
	}
	if err := errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700), os.Mkdir(filepath.Join(dir, "info"), 0o700)); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(dir, "info", "attributes"), []byte(rawAttributes), 0o600); err != nil {
		return err
	}
	return r.run(ctx, dir, nil, "init", "--quiet", "--bare", "--template=", "--object-format="+format)
}

const (
	absentRef = "refs/atoms/none"
	traceName = "packets"
)

// advertised is a ref in git's trace of the server's answer. An annotated tag's commit is "peeled", or is listed as <tag>^{}.
var advertised = regexp.MustCompile(`< ([0-9a-f]{40,64}) ([^\s\\]+)(?: .*peeled:([0-9a-f]{40,64}))?`)

// resolve returns the commit that a ref names now, or "" if git does not show it. ls-remote would have the server list
// every ref, one for each pull request included. A fetch asks only for those that it names, and stops at one that is absent.
func (r Remote) resolve(ctx context.Context, dir, ref string) (string, error) {
	if IsCommit(ref) {
		return strings.ToLower(ref), nil
	}
	if err := r.create(ctx, dir, ""); err != nil {
		return "", err
	}
	err := r.run(ctx, dir, nil, "fetch", "--depth=1", "--no-tags", "--", r.URL, ref, absentRef)
	if errors.Is(err, ErrAbsent) && strings.Contains(err.Error(), absentRef) {
		err = nil
	} else if errors.Is(err, ErrAbsent) && shortCommit.MatchString(ref) {
		err = fmt.Errorf("%w; a commit must be written in full, with its 40 hex digits", err)
	}
	if err != nil {
		return "", err
	}
	trace, _ := os.ReadFile(filepath.Join(dir, traceName)) // Without it, the commit is merely fetched again.
	commits := map[string]string{}
	for _, match := range advertised.FindAllStringSubmatch(string(trace), -1) {
		commits[match[2]] = cmp.Or(match[3], match[1])
	}
	for _, prefix := range []string{"", "refs/", "refs/tags/", "refs/heads/"} { // This is git's own order.
		if commit := cmp.Or(commits[prefix+ref+"^{}"], commits[prefix+ref]); commit != "" {
			return commit, nil
		}
	}
	return "", nil
}

// countEntries reads names that each end in a NUL.
func (r Remote) countEntries(names io.Reader) error {
	count, buffer := 0, make([]byte, 32<<10)
	for count <= r.MaxEntries {
		n, err := names.Read(buffer)
		count += bytes.Count(buffer[:n], []byte{0})
		if err != nil && r.Subdir != "" && count <= strings.Count(r.Subdir, "/") {
			return fmt.Errorf("%w: the commit has no folder %q, which subdir names", ErrAbsent, r.Subdir)
		} else if err != nil {
			return nil // Git's exit status tells whether that was all.
		}
	}
	return ErrTooMany
}

// configuredHeaders returns the extraHeader values that the user's settings have for the URL, except Authorization.
func (r Remote) configuredHeaders(ctx context.Context) (headers []string) {
	var settings []byte
	r.Authorization = ""
	_ = r.run(ctx, "", func(out io.Reader) (err error) { // It fails if there are none.
		settings, err = io.ReadAll(out)
		return err
	}, "config", "--null", "--get-regexp", `^http\.(.*\.)?extraheader$`)
	for setting := range strings.SplitSeq(strings.TrimSuffix(string(settings), "\x00"), "\x00") {
		key, header, hasValue := strings.Cut(setting, "\n")
		scope := strings.TrimRight(strings.TrimSuffix(strings.TrimPrefix(key, "http."), "extraheader"), "./")
		applies := scope == "" || strings.HasPrefix(r.URL+"/", scope+"/")
		if hasValue && applies && !strings.HasPrefix(strings.ToLower(strings.TrimSpace(header)), "authorization:") {
			headers = append(headers, header)
		}
	}
	return headers
}
