package fetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/archive"
	"github.com/atomcache/atomcache/internal/source/git"
	"github.com/atomcache/atomcache/internal/source/snapshot"
)

const refPlaceholder = "{ref}"

// upstream gives a whole catalog as one archive. It is a URL, a file or a git repository.
type upstream struct {
	name     string
	identity string // what, with a ref, tells its snapshots from those of other sources
	ref      string
	takesRef bool
	remote   bool
	server   *webOrigin // if it is reached over HTTP
	download func(context.Context, archiveRequest) (validator string, err error)
}

// archiveRequest is the arguments of a snapshot.Origin, for one ref.
type archiveRequest struct {
	ref       string
	validator string
	refresh   bool
	consume   func(io.Reader) error
}

// TakesRef reports whether Options.Ref applies to a location: a git repository, or a URL or path with {ref} in it.
func TakesRef(location string) bool {
	return IsRepository(location) || strings.Contains(location, refPlaceholder)
}

// newUpstream returns nil if the location is neither an archive nor a repository.
func newUpstream(o Options) (*upstream, error) {
	ref := cmp.Or(o.Ref, "HEAD")
	if !TakesRef(o.URL) {
		ref = ""
	} else if !git.ValidRef(ref) {
		return nil, atom.Errorf(atom.Config, "the ref %.80q must be the name of a branch, a tag or a commit", ref)
	}
	if IsRepository(o.URL) {
		return repositoryUpstream(o, ref)
	}
	locate := func(ref string) (*url.URL, error) {
		return parseLocation(strings.ReplaceAll(o.URL, refPlaceholder, ref))
	}
	u, err := locate(ref)
	if err != nil || (ref == "" && !namedAsArchive(u.Path)) {
		return nil, err
	}
	if other, err := locate("other"); err != nil || !sameOrigin(u, other) {
		return nil, atom.Errorf(atom.Config, "{ref} may stand only in the URL's path or query")
	}

	up := &upstream{name: u.Path, ref: ref, takesRef: ref != ""}
	if u.Scheme != "file" {
		up.name, up.remote, up.server = displayName(u), true, newWebOrigin(u, o)
	}
	up.identity = up.name + "?" + u.RawQuery
	disk := diskFolder("", o.Timeout)
	up.download = func(ctx context.Context, req archiveRequest) (string, error) {
		u, err := locate(req.ref)
		switch {
		case err != nil:
			return "", err
		case up.remote:
			return up.server.getArchive(ctx, u, req)
		}
		return readArchive(disk.timedFS(ctx, os.DirFS(path.Dir(u.Path))), path.Base(u.Path), req)
	}
	return up, nil
}

func namedAsArchive(name string) bool {
	hasSuffix := func(suffix string) bool { return strings.HasSuffix(strings.ToLower(name), suffix) }
	return slices.ContainsFunc([]string{".tar.gz", ".tgz", ".zip"}, hasSuffix)
}

func (w *webOrigin) getArchive(ctx context.Context, u *url.URL, req archiveRequest) (string, error) {
	u.User = nil // The credential is added to each request that goes to its own origin.
	etag, lastModified, _ := strings.Cut(req.validator, "\n")
	r, err := w.getURL(ctx, u, query{
		path: u.Path, since: Validator{etag, lastModified}, revalidate: true, noCache: req.refresh,
		packed: true, maxSize: archive.MaxSize,
	}, req.consume)
	switch {
	case isTooLarge(err):
		return "", archive.ErrTooLarge
	case atom.KindOf(err) == atom.NotFound:
		return "", atom.Errorf(atom.NotFound,
			"%w for the archive; check the source's URL and ref, and its credential if it is private", err)
	case err != nil:
		return "", err
	case r.markup || r.webPage:
		return "", webPageError("the archive")
	case r.unchanged:
		return "", snapshot.ErrUnchanged
	}
	return r.validator.ETag + "\n" + r.validator.LastModified, nil
}

// readArchive gives no validator. Reading a local file costs little, and its digest tells whether it has changed.
func readArchive(folder fs.FS, name string, req archiveRequest) (string, error) {
	info, err := fs.Stat(folder, name)
	switch {
	case err == nil && !info.Mode().IsRegular():
		err = errors.New("it is no regular file")
	case err == nil && info.Size() > archive.MaxSize:
		return "", archive.ErrTooLarge
	}
	var file fs.File
	if err == nil {
		file, err = folder.Open(name)
	}
	if err != nil {
		return "", atom.Errorf(atom.Unreachable, "the archive cannot be opened: %w", withoutPath(err))
	}
	defer file.Close()
	return "", req.consume(fileReader{file})
}

// newSnapshotSource keeps its snapshot in no store and trusts it for no time, until WithSnapshots says otherwise.
func newSnapshotSource(o Options, up *upstream, layout Layout) (*Source, error) {
	if o.Within != nil {
		return nil, atom.Errorf(atom.Config, "a mirror named by a source may not be an archive or a git repository")
	}
	up.identity = fmt.Sprintf("%s\n%s\n%s", o.Catalog, layout, up.identity)
	s := newSource(o.Catalog, up.name, layout, nil)
	s.snapshots = newSnapshots(up, s.scanSnapshot, SnapshotOptions{})
	return s, nil
}
