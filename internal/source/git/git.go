// Package git gets one commit of a repository with the user's own git, so that their keys,
// credential helpers and settings apply. It never prompts, and checks nothing out.
package git

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/source/archive"
	"github.com/atomcache/atomcache/internal/source/web"
)

// setupError is an outage that lasts until a person changes a setting, so it is not retried.
type setupError string

func (e setupError) Error() string { return string(e) }

const (
	errMoved        setupError = "the server redirects, which git may not follow with a credential; give the current clone URL, with its .git, or check the credential"
	errUntrusted    setupError = "the server's certificate is not trusted; if you trust this server, name its CA in ca_file"
	errWrongHost    setupError = "the server's certificate is for another host; check the source's URL"
	errProxyRefused setupError = "the proxy refuses the request" + web.ProxyHint
	errHostKey      setupError = "ssh does not know the server by its host key; connect once with ssh, and check the key"
	errBadProxy     setupError = "git cannot read its proxy's URL; percent-encode special characters, also in a password"
	errBundle       setupError = "the path is a file, such as a bundle; clone it, and give the clone's path"
	errOtherOwner   setupError = "the repository is another user's; if you trust it, add its path, with any /.git, to git's safe.directory setting"
)

var (
	errRefused         = errors.New("access was refused")
	errNoRepository    = errors.New("no such repository")
	errAbsent          = errors.New("no such ref")
	errRateLimit       = errors.New("the server's rate limit is used up; try again later")
	errTooManyRequests = errors.New("too many requests")
	errLacksObjects    = errors.New("the repository could not send the commit; if it is a partial clone, give a full one")
	errOnlyRefs        = errors.New("the server gives only commits that a ref names")
)

// rateLimitWait stands in for the reset of a rate limit, since git does not show a server's headers.
const rateLimitWait = time.Minute

var (
	commitPattern = regexp.MustCompile(`^(?:[0-9a-fA-F]{40}|[0-9a-fA-F]{64})$`)
	shortCommit   = regexp.MustCompile(`^[0-9a-fA-F]{4,39}$`)
)

// IsCommit reports whether text is the full name of a commit.
func IsCommit(text string) bool { return commitPattern.MatchString(text) }

// CheckRef returns nil if text can name a branch, tag or commit, and is safe in a command and in a path.
func CheckRef(text string) error {
	mayStart := func(r rune) bool { return unicode.In(r, unicode.L, unicode.N) || r == '_' || r == '@' }
	foreign := func(r rune) bool { return !mayStart(r) && !unicode.IsMark(r) && !strings.ContainsRune("./+#=,-", r) }
	if len(text) > 200 || strings.IndexFunc(text, mayStart) != 0 || strings.ContainsFunc(text, foreign) || strings.Contains(text, "..") {
		return atom.Errorf(atom.Config, "the ref %.80q must be the name of a branch, a tag or a commit, of letters, digits and _./+@#=,-", text)
	}
	return nil
}

// Remote is a repository, and how to reach it.
type Remote struct {
	web.Options
	URL    string      // as git takes it, without a password
	Server *web.Server // holds the credential, if it is reached over HTTP
	Subdir string      // If set, nothing outside this folder is archived.

	credential
	certificates []byte      // They are CAFile's.
	settings     [][2]string // They are git's, and outrank the user's.
	toGuard      *os.File    // See guard.
}

// credential is one way to present a source's credential. Either field may be empty.
type credential struct {
	authorization string // the value of that HTTP header
	user          string // whose password to ask the credential helpers for
}

// Download fetches the commit that a ref names, without its history if the server can, and hands consume a zip of it,
// once for each try. The zip has one top folder, and the commit as its comment.
// If that is the commit have, the error is source.ErrUnchanged.
// It returns the commit that the ref named at first, so if the ref moves meanwhile, the next download is merely repeated.
func (r Remote) Download(ctx context.Context, ref, have string, consume func(io.Reader) error) (commit string, err error) {
	if r.Server != nil && r.CAFile != "" {
		if r.certificates, err = r.Server.ReadCAFile(); err != nil {
			return "", err
		}
	}
	for attempt := 0; ; attempt++ {
		ways, err := r.credentials()
		var elsewhere error // The server may have taken that way, so it tells more than the refusal of a later one.
		for _, r.credential = range ways {
			// Some servers answer a credential that they do not take with a sign-in page, or hide the repository.
			if commit, err = r.archive(ctx, ref, have, consume); errors.Is(err, errMoved) || errors.Is(err, errNoRepository) {
				elsewhere = err
			} else if !errors.Is(err, errRefused) {
				break
			}
			err = cmp.Or(elsewhere, err)
		}
		if err = r.classify(err); !source.IsTransient(err) || errors.Is(err, errRateLimit) || attempt >= r.Retries {
			return commit, err
		}
		select {
		case <-time.After(web.Backoff(attempt)):
		case <-ctx.Done():
			return "", err
		}
	}
}

// credentials returns the ways to try, in order.
func (r Remote) credentials() ([]credential, error) {
	if r.Server == nil || !r.Server.HasCredential() {
		return []credential{{}}, nil
	}
	authorization, err := r.Server.Authorization()
	if err != nil {
		return nil, err
	}
	asItIs, name := credential{authorization: authorization}, r.Server.User().Username()
	if token, isBearer := strings.CutPrefix(authorization, "Bearer "); isBearer {
		asPassword := credential{authorization: web.BasicAuthorization("x-access-token", token)} // GitHub takes a token only so.
		if name == "" {
			return []credential{asItIs, asPassword}, nil
		}
		// GitLab's job and deploy tokens, and Bitbucket's, each go with a name.
		return []credential{{authorization: web.BasicAuthorization(name, token)}, asItIs, asPassword}, nil
	}
	if _, hasPassword := r.Server.User().Password(); !hasPassword {
		return []credential{asItIs, {user: name}}, nil // A name alone is a token, or else picks among the user's saved passwords.
	}
	return []credential{asItIs}, nil
}

func (r Remote) classify(err error) error {
	_, typed := errors.AsType[*atom.Error](err)
	switch {
	case err == nil || typed || errors.Is(err, source.ErrUnchanged):
		return err
	case errors.As(err, new(setupError)):
		return atom.Errorf(atom.Unreachable, "%w", err)
	case errors.Is(err, errRateLimit), errors.Is(err, errTooManyRequests):
		return atom.Errorf(atom.Unreachable, "%w", source.Transient{Err: err, RetryAfter: rateLimitWait})
	case errors.Is(err, errRefused) && r.credential == (credential{}):
		return atom.Errorf(atom.Inconclusive,
			"%w: %w (git runs outside your project, so it needs absolute paths, and no includeIf gitdir applies; "+
				"a mount keeps the GIT_ASKPASS and ssh agent that it was started with)", err, source.ErrUnauthorized)
	case errors.Is(err, errRefused):
		return atom.Errorf(atom.Inconclusive, "%w: %w", err, source.ErrUnauthorized)
	case errors.Is(err, errNoRepository):
		return atom.Errorf(atom.Inconclusive, "%w; check the source's URL, and its credential if it is private", err)
	case errors.Is(err, errAbsent):
		return atom.Errorf(atom.NotFound, "%w; check the source's URL and ref", err)
	}
	return atom.Errorf(atom.Unreachable, "%w", source.Transient{Err: err})
}

// rawAttributes make an archive hold the bytes that were committed, whatever the user's or the repository's settings.
const rawAttributes = "* -text -eol -ident -filter -working-tree-encoding -export-ignore -export-subst\n"

// archive is one try of Download.
func (r Remote) archive(ctx context.Context, ref, have string, consume func(io.Reader) error) (commit string, err error) {
	dirs := temporaryFolders()
	toGuard, release, err := guard(dirs)
	if err != nil {
		return "", err
	}
	defer release()
	temporary, err := makeFirst(dirs)
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(temporary)
	dir := filepath.Join(temporary, "repository")
	r.toGuard = toGuard
	if r.certificates != nil { // Git gets a copy, since it cannot read UTF-16, and would read a pipe more than once.
		r.CAFile = filepath.Join(temporary, "ca.pem")
		if err := os.WriteFile(r.CAFile, r.certificates, 0o600); err != nil {
			return "", source.WithoutPath(err)
		}
	}
	if r.authorization != "" {
		r.settings = r.authorizationSettings(ctx)
	}
	if commit, err = r.resolve(ctx, dir, ref); err != nil {
		return "", err
	} else if commit != "" && commit == have {
		return "", source.ErrUnchanged
	}
	if err := r.create(ctx, dir, commit); err != nil {
		return "", err
	}
	fetched, err := r.fetch(ctx, dir, ref)
	if err != nil {
		return "", err
	}
	tree := []string{fetched, "--"}
	if r.Subdir != "" {
		tree = append(tree, r.Subdir)
	}
	// A few trees can name each other's entries many millions of times. An archive would keep all their names in
	// memory, and take hours to compress one large file so often.
	if err := r.run(ctx, dir, r.checkLimits, append([]string{"ls-tree", "-r", "-t", "-z", "--long"}, tree...)...); err != nil {
		return "", err
	}
	// Without --worktree-attributes, git would load the trees outside Subdir too.
	return commit, r.run(ctx, dir, consume, append([]string{"archive", "--worktree-attributes", "--format=zip", "-1", "--prefix=top/"}, tree...)...)
}

// fetch returns the name by which the repository in dir knows the commit.
func (r Remote) fetch(ctx context.Context, dir, ref string) (string, error) {
	fetch := []string{"fetch", "--progress", "--no-tags", "--no-recurse-submodules"}
	err := r.run(ctx, dir, nil, append(fetch, "--depth=1", "--", r.URL, ref)...)
	if !errors.Is(err, errOnlyRefs) {
		return "FETCH_HEAD", err
	}
	// Git's protocol 0 gives an earlier commit only with the history. By default, Debian's sshd allows no other.
	err = r.run(ctx, dir, nil, append(fetch, "--", r.URL, "refs/*:refs/fetched/*")...)
	if errors.Is(err, archive.ErrTooLarge) {
		err = source.About("the server gives an earlier commit only with the whole history, unless it speaks git's protocol 2", err)
	}
	return ref, err
}

// temporaryFolders are places for a repository. None is in the cache root, since git needs a path, and the root may lie
// beneath a mount. A container whose files are read-only still has /dev/shm.
func temporaryFolders() []string {
	configured, _ := filepath.Abs(os.TempDir()) // Git runs in another folder.
	name := "/atoms-git-" + rand.Text()
	return []string{configured + name, "/var/tmp" + name, "/dev/shm" + name}
}

func makeFirst(dirs []string) (dir string, err error) {
	for _, dir := range dirs {
		if err = os.Mkdir(dir, 0o700); err == nil {
			return dir, nil
		}
	}
	return "", fmt.Errorf("git needs a temporary folder; set TMPDIR: %w", errors.Unwrap(err))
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

	maxEntrySize   = 64 << 10
	maxListingSize = 32 << 20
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
	if errors.Is(err, errAbsent) && strings.Contains(err.Error(), absentRef) {
		err = nil
	} else if errors.Is(err, errAbsent) && shortCommit.MatchString(ref) {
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

// checkLimits reads what `ls-tree --long -z` lists: for each entry its mode, type, hash, size and name.
func (r Remote) checkLimits(listing io.Reader) error {
	entries := bufio.NewReaderSize(listing, maxEntrySize)
	var total uint64
	listed := 0
	for count := 0; count <= archive.MaxEntries; count++ {
		entry, err := entries.ReadSlice(0)
		switch listed += len(entry); {
		case listed > maxListingSize:
			return atom.Errorf(atom.OverLimit, "the commit's paths together are over the limit of 32 MiB")
		case errors.Is(err, bufio.ErrBufferFull):
			return atom.Errorf(atom.OverLimit, "the commit has a path that is over the limit of 64 KiB")
		case err != nil && r.Subdir != "" && count <= strings.Count(r.Subdir, "/"):
			return source.NoSubdirError(r.Subdir)
		case err != nil:
			return nil // Git's exit status tells whether that was all.
		}
		described, _, _ := strings.Cut(string(entry), "\t")
		size, _ := strconv.ParseUint(described[strings.LastIndex(described, " ")+1:], 10, 62) // A tree has none.
		if total += size; total > archive.MaxUnpackedSize {
			return archive.ErrUnpackedSize
		}
	}
	return archive.ErrTooMany
}

// authorizationSettings put our Authorization header in the place of the user's, and keep it from other hosts.
func (r Remote) authorizationSettings(ctx context.Context) [][2]string {
	settings := [][2]string{
		// After a redirect, git would send the header to the new host.
		{"http." + r.URL + ".followRedirects", "false"},
		// If the header were refused, git would blame a helper's password, and have the helper erase it.
		{"credential.helper", ""},
	}
	// Git adds headers up, and an empty one starts the list anew.
	for _, header := range slices.Concat([]string{""}, r.otherHeaders(ctx), []string{"Authorization: " + r.authorization}) {
		settings = append(settings, [2]string{"http." + r.URL + ".extraHeader", header})
	}
	return settings
}

// otherHeaders returns the extraHeader values that the user's settings have for the URL, except Authorization.
// Git shows only one value of a key that matches a URL, so each header gets a key of its own, with its number.
func (r Remote) otherHeaders(ctx context.Context) (headers []string) {
	for i, setting := range r.readConfig(ctx, "--get-regexp", `^http\.(.*\.)?extraheader$`) {
		if key, header := setting[0], setting[1]; !strings.HasPrefix(strings.ToLower(strings.TrimSpace(header)), "authorization:") {
			r.settings = append(r.settings, [2]string{fmt.Sprintf("%s-%06d", key, i), header})
		}
	}
	if len(r.settings) == 0 {
		return nil
	}
	address := r.URL
	if name := r.Server.User().Username(); name != "" && r.Token != nil { // Else the name may be a secret.
		address = strings.Replace(address, "//", "//"+url.User(name).String()+"@", 1)
	}
	for _, setting := range r.readConfig(ctx, "--get-urlmatch", "http", address) { // They are sorted by key.
		if strings.HasPrefix(setting[0], "http.extraheader-") {
			headers = append(headers, setting[1])
		}
	}
	return headers
}

// readConfig returns the keys and values that `git config` lists.
func (r Remote) readConfig(ctx context.Context, args ...string) (settings [][2]string) {
	var listed []byte
	_ = r.run(ctx, "", func(out io.Reader) (err error) { // It fails if there are none.
		listed, err = io.ReadAll(out)
		return err
	}, append([]string{"config", "--null"}, args...)...)
	for setting := range strings.SplitSeq(string(listed), "\x00") {
		if key, value, hasValue := strings.Cut(setting, "\n"); hasValue {
			settings = append(settings, [2]string{key, value})
		}
	}
	return settings
}
