// Package fetch gets one atom from one source. A server or a folder gives it file by file.
// An archive or a git repository gives its whole catalog at once, which is kept as a snapshot.
//
// It knows the URL layouts, retries what is worth retrying, enforces the limits, keeps
// credentials to their origin, and returns only complete atoms whose content hash matches.
// Its errors are *atom.Error, and never hold a credential.
package fetch

import (
	"cmp"
	"context"
	"io"
	"io/fs"
	"net/url"
	"path"
	"path/filepath"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/catalog"
)

// Options describe a source.
type Options struct {
	Catalog string
	// URL is https://, http://, file:// or an absolute path. It names an archive if it ends in .tar.gz, .tgz
	// or .zip, or holds {ref}. A git repository is git+https://, git+ssh://, git+file:// or git@host:path.
	URL    string
	Ref    string // the branch, tag or commit of a repository, or in place of {ref}; "" is HEAD
	Layout Layout // "" is Auto

	Token   func() (string, error) // gives the bearer token for each request, so that it can be rotated
	CAFile  string                 // PEM certificates to trust besides the system's
	Timeout time.Duration          // to connect, or without progress; 0 is five seconds
	Retries int

	// Within, if set, limits the addresses that the source may have. It is for mirrors that another source names.
	Within *Reach
}

// Source is one place that serves one catalog. It is safe for concurrent use.
// The zero Source answers every request with an error.
type Source struct {
	catalog string
	name    string
	layout  *layoutMemory
	slots   *slots

	// A server or a folder has an origin.
	origin   origin
	checkout *catalog.Checkout

	// An archive or a repository has snapshots.
	snapshots *snapshots
	view      view
}

var errBadURL = atom.Errorf(atom.Config, "not a valid URL; percent-encode special characters, also in a password")

var errZeroSource = atom.Errorf(atom.Config, "the source has no location; make it with fetch.New")

// origin gives the files below a source's URL or folder.
type origin interface {
	// get hands a file's bytes to consume, once for each try. A missing file is atom.NotFound.
	get(ctx context.Context, q query, consume func(io.Reader) error) (reply, error)
	// list returns the names of the files in a folder and its subfolders.
	list(ctx context.Context, folder string) ([]string, error)
}

// query asks an origin for one file.
type query struct {
	path       string
	since      Validator // of a copy that the caller has
	revalidate bool      // HTTP caches must ask the server
	noCache    bool      // HTTP caches must not be used at all
	packed     bool      // the file itself is in the gzip format, whatever its name
	maxSize    int64     // refused early where the size is announced
}

// reply describes the file that an origin gave.
type reply struct {
	unchanged bool // the caller's copy is current, so no bytes came
	validator Validator
	modified  time.Time
	unpacked  bool // it was labelled as compressed in transit, and that was undone
	markup    bool // starts like HTML or XML, as no TOML, YAML or JSON file does
	webPage   bool // labelled and written as an HTML document
}

// New checks the options. It neither uses the network nor reads a file.
func New(o Options) (*Source, error) {
	o.Timeout = cmp.Or(o.Timeout, 5*time.Second)
	layout, err := ParseLayout(string(o.Layout))
	if err != nil {
		return nil, err
	}
	if up, err := newUpstream(o); err != nil {
		return nil, err
	} else if up != nil {
		return newSnapshotSource(o, up, layout)
	}
	u, err := parseLocation(o.URL)
	if err != nil {
		return nil, err
	}
	if o.Within != nil {
		if err := o.Within.checkURL(u); err != nil {
			return nil, err
		}
	}
	if u.Scheme == "file" {
		return newSource(o.Catalog, u.Path, layout, diskFolder(u.Path, o.Timeout)), nil
	}
	if layout == Catalog {
		return nil, atom.Errorf(atom.Config,
			"a server cannot be listed, so the catalog layout needs a folder, an archive or a git repository")
	}
	web := newWebOrigin(u, o)
	return newSource(o.Catalog, displayName(&web.base), layout, web), nil
}

// FromFS returns a source that reads from files, such as an embedded catalog.
func FromFS(catalog, name string, files fs.FS) *Source {
	if files == nil {
		return &Source{name: name}
	}
	return newSource(catalog, name, Auto, folderOrigin{files: files})
}

func newSource(catalogName, name string, layout Layout, o origin) *Source {
	s := &Source{
		catalog: catalogName, name: name, layout: &layoutMemory{wait: layoutWait}, slots: &slots{},
		origin: o, checkout: &catalog.Checkout{},
	}
	if layout != Auto {
		s.layout.known.Store(&layout)
	}
	return s
}

func (s *Source) isZero() bool { return s == nil || s.layout == nil }

// server returns the source's HTTP server, or nil if it has none.
func (s *Source) server() *webOrigin {
	if s.isZero() {
		return nil
	}
	if s.HasSnapshots() {
		return s.snapshots.upstream.server
	}
	web, _ := s.origin.(*webOrigin)
	return web
}

// parseLocation never quotes its input, which may hold a password.
func parseLocation(text string) (*url.URL, error) {
	if filepath.IsAbs(text) {
		return &url.URL{Scheme: "file", Path: filepath.Clean(text)}, nil
	}
	u, err := url.Parse(text)
	switch {
	case err != nil:
		return nil, errBadURL
	case u.Scheme == "file" && (u.Host == "" || u.Host == "localhost") && filepath.IsAbs(u.Path):
		return &url.URL{Scheme: "file", Path: filepath.Clean(u.Path)}, nil
	case (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "":
		return u, nil
	}
	return nil, atom.Errorf(atom.Config,
		"a source is https://host/…, http://host/…, file:///path or a local path; a repository has git+ before its URL")
}

// Name is the source's URL without credentials or query, or its path.
func (s *Source) Name() string {
	if s == nil {
		return ""
	}
	return s.name
}

// Remote reports whether the source is reached over the network.
func (s *Source) Remote() bool {
	return s.server() != nil || (s.HasSnapshots() && s.snapshots.upstream.remote)
}

// Check reports a token or CA file that cannot be read. It uses no network.
func (s *Source) Check() error {
	web := s.server()
	if web == nil {
		return nil
	}
	if _, err := web.authorization(); err != nil {
		return err
	}
	_, err := web.transports()
	return err
}

// ReadFile returns a small file that the source may have at its top, such as mirror.toml.
func (s *Source) ReadFile(ctx context.Context, name string) ([]byte, error) {
	if s.isZero() {
		return nil, errZeroSource
	}
	q := query{path: name, maxSize: atom.MaxManifestSize}
	if s.HasSnapshots() {
		return s.readSnapshotFile(ctx, q)
	}
	data, _, err := readSmall(ctx, s.origin, q)
	return data, aboutOptional(err)
}

// readSmall reads a TOML or JSON file into memory.
func readSmall(ctx context.Context, from origin, q query) (data []byte, r reply, err error) {
	name := path.Base(q.path)
	r, err = from.get(ctx, q, func(body io.Reader) (err error) {
		if data, err = io.ReadAll(io.LimitReader(body, q.maxSize+1)); int64(len(data)) > q.maxSize {
			return errTooLarge
		}
		return err
	})
	switch {
	case r.markup || r.webPage:
		return nil, r, webPageError(name)
	case isTooLarge(err):
		return nil, r, atom.Errorf(atom.OverLimit, "%s is over the limit of %d MiB", name, q.maxSize>>20)
	case err != nil:
		return nil, r, about(name, err)
	case atom.IsLFSPointer(data):
		return nil, r, lfsPointerError(name)
	}
	return data, r, nil
}
