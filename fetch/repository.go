package fetch

import (
	"context"
	"errors"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/archive"
	"github.com/atomcache/atomcache/internal/source/git"
	"github.com/atomcache/atomcache/internal/source/snapshot"
)

var (
	gitURL = regexp.MustCompile(`(?i)^git\+[a-z]+://`)
	// This is ssh's short form, such as git@host:path.
	scpLike = regexp.MustCompile(`^\w[\w.-]*@\w[\w.-]*:[^:]+$`)
)

// IsRepository reports whether a location names a git repository.
func IsRepository(location string) bool {
	return gitURL.MatchString(location) || scpLike.MatchString(location)
}

// repository is a git repository, as a source of archives.
type repository struct {
	remote  git.Remote
	server  *webOrigin // holds the credential, if it is reached over HTTP
	retries int
}

func repositoryUpstream(o Options, ref string) (*upstream, error) {
	up := &upstream{name: o.URL, ref: ref, takesRef: true, remote: true}
	remote := git.Remote{URL: o.URL, CAFile: o.CAFile, Timeout: o.Timeout, MaxSize: archive.MaxSize}
	if gitURL.MatchString(o.URL) {
		u, err := parseRepositoryURL(o.URL[len("git+"):])
		if err != nil {
			return nil, err
		}
		switch up.name = "git+" + displayName(u); u.Scheme {
		case "file":
			up.name, up.remote = filepath.Clean(u.Path), false
		case "http", "https":
			up.server = newWebOrigin(u, o)
			u.User = nil
		}
		remote.URL = u.String()
	}
	up.identity = "git+" + remote.URL
	if ref != "HEAD" {
		up.name += "#" + ref
	}
	up.download = repository{remote, up.server, o.Retries}.download
	return up, nil
}

// parseRepositoryURL never quotes its input, which may hold a password.
func parseRepositoryURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil {
		return nil, errBadURL
	}
	_, hasPassword := u.User.Password()
	hasHost := u.Hostname() != "" && !strings.HasPrefix(u.Host, "-")
	switch {
	case u.RawQuery != "" || u.Fragment != "":
		return nil, atom.Errorf(atom.Config, "a repository's URL has no ? or #; name a branch, tag or commit with the key ref")
	case u.Scheme == "ssh" && hasPassword:
		return nil, atom.Errorf(atom.Config, "ssh takes no password from a URL; use a key")
	case u.Scheme == "file" && u.Host == "" && filepath.IsAbs(u.Path):
		return u, nil
	case (u.Scheme == "https" || u.Scheme == "http" || u.Scheme == "ssh") && hasHost:
		return u, nil
	}
	return nil, atom.Errorf(atom.Config,
		"a repository is git+https://host/…, git+ssh://host/…, git+file:///path or git@host:path")
}

func (r repository) download(ctx context.Context, req archiveRequest) (string, error) {
	for attempt := 0; ; attempt++ {
		commit, err := r.withCredential(ctx, req)
		if err = r.classify(err); !isTransient(err) || attempt >= r.retries {
			return commit, err
		}
		select {
		case <-time.After(backoff(attempt)):
		case <-ctx.Done():
			return "", err
		}
	}
}

// withCredential tries each way of using the source's credential, until one is not refused.
func (r repository) withCredential(ctx context.Context, req archiveRequest) (commit string, err error) {
	remotes, err := r.remotesToTry()
	for _, remote := range remotes {
		if commit, err = fetchCommit(ctx, remote, req); !errors.Is(err, git.ErrRefused) {
			break
		}
	}
	return commit, err
}

func (r repository) remotesToTry() ([]git.Remote, error) {
	if r.server == nil || !r.server.hasCredential() {
		return []git.Remote{r.remote}, nil
	}
	authorization, err := r.server.authorization()
	if err != nil {
		return nil, err
	}
	withHeader, other := r.remote, r.remote
	withHeader.Authorization = authorization
	if token, isBearer := strings.CutPrefix(authorization, "Bearer "); isBearer {
		other.Authorization = basicAuthorization("x-access-token", token) // GitHub takes a token only as a password.
		return []git.Remote{withHeader, other}, nil
	}
	if _, hasPassword := r.server.user.Password(); !hasPassword {
		other.User = r.server.user.Username() // A name alone is a token, or else picks among the user's saved passwords.
		return []git.Remote{withHeader, other}, nil
	}
	return []git.Remote{withHeader}, nil
}

// fetchCommit returns the commit as its validator. If the ref moves during the fetch, the next one is merely repeated.
func fetchCommit(ctx context.Context, remote git.Remote, req archiveRequest) (string, error) {
	commit, err := remote.Resolve(ctx, req.ref)
	if err != nil {
		return "", err
	} else if commit == req.validator {
		return "", snapshot.ErrUnchanged
	}
	return commit, remote.Archive(ctx, req.ref, commit, req.consume)
}

func (r repository) classify(err error) error {
	_, typed := errors.AsType[*atom.Error](err)
	switch {
	case err == nil || typed || errors.Is(err, snapshot.ErrUnchanged):
		return err
	case errors.Is(err, git.ErrNotInstalled):
		return atom.Errorf(atom.Config, "%w", err)
	case errors.Is(err, git.ErrStalled):
		return timeoutError(r.remote.Timeout)
	case errors.Is(err, git.ErrTooLarge):
		return archive.ErrTooLarge
	case errors.Is(err, git.ErrRefused):
		return atom.Errorf(atom.Inconclusive, "%w: %w", err, errUnauthorized)
	case errors.Is(err, git.ErrAbsent):
		return atom.Errorf(atom.Inconclusive, "%w; check the source's URL and ref, and its credential if it is private", err)
	}
	return atom.Errorf(atom.Unreachable, "%w", transient{error: err})
}
