package snapshot

import (
	"cmp"
	"context"
	"io"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/source/archive"
	"github.com/atomcache/atomcache/internal/source/folder"
	"github.com/atomcache/atomcache/internal/source/git"
	"github.com/atomcache/atomcache/internal/source/web"
)

const refPlaceholder = "{ref}"

// Upstream gives a whole catalog as one archive. It is a URL, a file or a git repository.
type Upstream struct {
	Name   string
	Remote bool
	Server *web.Server // if it is reached over HTTP

	identity string // what, with a ref, tells its snapshots from those of other sources
	ref      string // It is empty if the location takes none.
	subdir   string // the catalog's folder, or "" for the top
	// download hands the archive to consume, once for each try, and returns a validator: a mark of that version.
	download func(context.Context, request) (validator string, err error)
}

// request asks for the archive of one ref, unless validator is still right. With refresh it bypasses every cache.
type request struct {
	ref       string
	validator string
	refresh   bool
	consume   func(io.Reader) error
}

// TakesRef reports whether Options.Ref applies to a location: a git repository, or a URL or path with {ref} in it.
func TakesRef(location string) bool {
	return IsRepository(location) || strings.Contains(location, refPlaceholder)
}

// NewUpstream returns nil if the location is neither an archive nor a repository.
func NewUpstream(location, ref, subdir string, o web.Options) (up *Upstream, err error) {
	ref = cmp.Or(ref, "HEAD")
	if !TakesRef(location) {
		ref = ""
	} else if err := git.CheckRef(ref); err != nil {
		return nil, err
	}
	if IsRepository(location) {
		up, err = repositoryUpstream(location, ref, subdir, o)
	} else {
		up, err = archiveUpstream(location, ref, o)
	}
	if up == nil {
		return nil, err
	}
	if subdir != "" {
		up.subdir, up.identity = subdir, up.identity+"\n"+subdir
	}
	return up, nil
}

func archiveUpstream(location, ref string, o web.Options) (*Upstream, error) {
	locate := func(ref string) (*url.URL, error) {
		if strings.Contains(location, "://") {
			ref = strings.NewReplacer("%2F", "/", "%40", "@").Replace(url.QueryEscape(ref)) // That suits a path too.
		}
		return source.ParseLocation(strings.ReplaceAll(location, refPlaceholder, ref))
	}
	u, err := locate(ref)
	if err != nil || (ref == "" && !namedAsArchive(u.Path)) {
		return nil, err
	}
	if other, err := locate("other"); err != nil || !web.SameOrigin(u, other) {
		return nil, atom.Errorf(atom.Config, "{ref} may stand only in the URL's path or query")
	}

	up := &Upstream{Name: u.Path, ref: ref}
	if u.Scheme != "file" {
		up.Name, up.Remote, up.Server = source.DisplayName(u), true, web.New(u, o)
	}
	up.identity = up.Name + "?" + u.RawQuery
	disk := folder.OnDisk("", o.Timeout)
	up.download = func(ctx context.Context, req request) (string, error) {
		u, err := locate(req.ref)
		switch {
		case err != nil:
			return "", err
		case up.Remote:
			return getArchive(ctx, up.Server, u, req)
		}
		// There is no validator. Reading a local file costs little, and its digest tells whether it has changed.
		return "", disk.ReadFile(ctx, u.Path, archive.MaxSize, req.consume)
	}
	return up, nil
}

func namedAsArchive(name string) bool {
	hasSuffix := func(suffix string) bool { return strings.HasSuffix(strings.ToLower(name), suffix) }
	return slices.ContainsFunc([]string{".tar.gz", ".tgz", ".zip"}, hasSuffix)
}

func getArchive(ctx context.Context, server *web.Server, u *url.URL, req request) (string, error) {
	u.User = nil // The credential is added to each request that goes to its own origin.
	etag, lastModified, _ := strings.Cut(req.validator, "\n")
	r, err := server.GetURL(ctx, u, source.Query{
		Path: u.Path, Since: source.Validator{ETag: etag, LastModified: lastModified}, NoCache: req.refresh,
		Packed: true, MaxSize: archive.MaxSize,
	}, req.consume)
	switch {
	case atom.KindOf(err) == atom.NotFound:
		return "", atom.Errorf(atom.NotFound,
			"%w for the archive; check the source's URL and ref, and its credential if it is private", err)
	case err != nil:
		return "", err
	case r.Markup || r.WebPage:
		return "", source.WebPageError("the archive")
	case r.Unchanged:
		return "", source.ErrUnchanged
	}
	return r.Validator.ETag + "\n" + r.Validator.LastModified, nil
}

var (
	gitURL = regexp.MustCompile(`(?i)^git\+[a-z]+://`)
	// This is ssh's short form, such as git@host:path.
	scpLike = regexp.MustCompile(`^\w[\w.-]*@\w[\w.-]*:[^:]+$`)
)

// IsRepository reports whether a location names a git repository.
func IsRepository(location string) bool {
	return gitURL.MatchString(location) || scpLike.MatchString(location)
}

func repositoryUpstream(location, ref, subdir string, o web.Options) (*Upstream, error) {
	up := &Upstream{Name: location, ref: ref, Remote: true}
	remote := git.Remote{URL: location, Subdir: subdir, Options: o}
	if gitURL.MatchString(location) {
		u, err := parseRepositoryURL(location[len("git+"):])
		if err != nil {
			return nil, err
		}
		switch up.Name = "git+" + source.DisplayName(u); u.Scheme {
		case "file":
			up.Name, up.Remote = filepath.Clean(u.Path), false
		case "http", "https":
			remote.Server = web.New(u, o)
			u.User = nil
		}
		remote.URL = u.String()
	}
	up.identity, up.Server = "git+"+remote.URL, remote.Server
	if ref != "HEAD" {
		up.Name += "#" + ref
	}
	up.download = func(ctx context.Context, req request) (string, error) {
		return remote.Download(ctx, req.ref, req.validator, req.consume)
	}
	return up, nil
}

// parseRepositoryURL never quotes its input, which may hold a password.
func parseRepositoryURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil && strings.HasPrefix(text, "ssh://") {
		return nil, atom.Errorf(atom.Config, "not a valid URL; write git+ssh://git@host/path, with a slash after the host, or git@host:path")
	} else if err != nil {
		return nil, source.ErrBadURL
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
