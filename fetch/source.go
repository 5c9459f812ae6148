// Package fetch gets one atom from one source, and returns it only if it is complete and its content hash matches.
//
// There are three kinds of source, each with a file here. A web server or a folder gives an atom file by file. An archive
// or a git repository gives its whole catalog at once, which is kept as a snapshot. Each kind only finds an atom's
// manifest. download.go then assembles the atom, and check.go checks it.
//
// Its errors are *atom.Error, and never hold a credential.
package fetch

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path"
	"strings"
	"time"
	"unicode"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/source/catalog"
	"github.com/atomcache/atomcache/internal/source/folder"
	"github.com/atomcache/atomcache/internal/source/git"
	"github.com/atomcache/atomcache/internal/source/snapshot"
	"github.com/atomcache/atomcache/internal/source/web"
	"github.com/atomcache/atomcache/internal/text/printable"
)

// Options describe a source.
type Options struct {
	Catalog string
	// URL is https://, http://, file:// or an absolute path. It names an archive if it ends in .tar.gz, .tgz
	// or .zip, or holds {ref}. A git repository is git+https://, git+ssh://, git+file:// or git@host:path.
	URL    string
	Ref    string // the branch, tag or commit of a repository, or in place of {ref}; "" is HEAD
	Subdir string // the folder of the source that holds the catalog; "" is its top
	Layout Layout // "" is Auto

	Token   func() (string, error) // gives the bearer token for each request, so that it can be rotated
	CAFile  string                 // PEM certificates to trust besides the system's
	Timeout time.Duration          // to connect, or without progress; 0 is five seconds
	Retries int

	// Within, if set, limits the addresses that the source may have. It is for mirrors that another source names.
	Within *Reach
}

// Reach says which mirrors a source may name besides public hosts over HTTPS: those that use
// plain HTTP if it does, and those in the same class of network as itself.
type Reach struct {
	PlainHTTP bool    `json:"plain_http,omitempty"`
	Network   Network `json:"network,omitempty"`
}

// Network is a class of IP address: "loopback", "private", "link-local", or "" for public.
type Network string

// Source is one place that serves one catalog. It is safe for concurrent use.
// The zero Source answers every request with an error.
type Source struct {
	kind    kind
	name    string
	remote  bool
	server  *web.Server // if it is reached over HTTP
	variant string      // It is for Fingerprint alone, since it may hold a credential.
}

// kind is a kind of source: a serverSource, a folderSource or a snapshotSource.
type kind interface {
	// fetch stages an atom, by way of a download.
	fetch(ctx context.Context, req Request) (Result, error)
	// locate returns an atom's manifest as it is now.
	locate(ctx context.Context, id atom.ID) (located, error)
	// list tells what each atom is about only if it is to describe them, or that costs nothing.
	list(ctx context.Context, describe bool) ([]catalog.Entry, error)
	omissions() []catalog.Finding
	readFile(ctx context.Context, q source.Query) ([]byte, error)
}

var errZeroSource = atom.Errorf(atom.Config, "the source has no location; make it with fetch.New")

func (s *Source) isZero() bool { return s == nil || s.kind == nil }

// New checks the options. It neither uses the network nor reads a file.
func New(o Options) (*Source, error) {
	parsed, err := ParseLayout(string(o.Layout))
	if err != nil {
		return nil, err
	}
	subdir, err := ParseSubdir(o.Subdir)
	if err != nil {
		return nil, err
	}
	layout := catalog.Layout(parsed)
	access := web.Options{Token: o.Token, CAFile: o.CAFile, Timeout: cmp.Or(o.Timeout, 5*time.Second), Retries: o.Retries}
	if o.Within != nil {
		access.Within = &web.Reach{PlainHTTP: o.Within.PlainHTTP, Network: web.Network(o.Within.Network)}
	}
	switch up, err := snapshot.NewUpstream(o.URL, o.Ref, subdir, access); {
	case err != nil:
		return nil, err
	case up != nil && o.Within != nil:
		return nil, atom.Errorf(atom.Config, "a mirror named by a source may not be an archive or a git repository")
	case up != nil:
		// It keeps its snapshot in no store and trusts it for no time, until WithSnapshots says otherwise.
		snapshots := snapshot.NewSource(up, catalog.Finder{Catalog: o.Catalog, Layout: layout}, snapshot.Options{})
		return &Source{kind: snapshotSource{Source: snapshots}, name: up.Name, remote: up.Remote, server: up.Server}, nil
	}
	u, err := source.ParseLocation(o.URL)
	if err == nil && subdir != "" {
		u = u.JoinPath((&url.URL{Path: "/" + subdir}).EscapedPath())
	}
	if err == nil && o.Within != nil {
		err = web.CheckURL(*access.Within, u)
	}
	switch {
	case err != nil:
		return nil, err
	case u.Scheme == "file":
		files := folder.OnDisk(u.Path, access.Timeout)
		return &Source{kind: newFolderSource(o.Catalog, layout, files), name: u.Path, variant: variantOf(layout, u)}, nil
	case layout == catalog.Catalog:
		return nil, atom.Errorf(atom.Config,
			"a server cannot be listed, so the catalog layout needs a folder, an archive or a git repository")
	}
	server := web.New(u, access)
	return &Source{
		kind: newServerSource(o.Catalog, layout, server), name: server.Name(), remote: true, server: server,
		variant: variantOf(layout, u),
	}, nil
}

// CheckRef returns the error that New would give for Options.Ref, where the URL takes one.
func CheckRef(ref string) error { return git.CheckRef(cmp.Or(ref, "HEAD")) }

// ParseSubdir reads Options.Subdir, with either kind of slash.
func ParseSubdir(text string) (string, error) {
	subdir := path.Clean(strings.Trim(strings.ReplaceAll(text, `\`, "/"), "/ "))
	if !fs.ValidPath(subdir) || strings.ContainsFunc(subdir, unicode.IsControl) {
		return "", atom.Errorf(atom.Config, "%.80q must be a folder inside the source, such as \"libs/atoms\"", text)
	} else if subdir == "." {
		return "", nil
	}
	return subdir, nil
}

// FromFS returns a source that reads from files, such as an embedded catalog.
func FromFS(catalogName, name string, files fs.FS) *Source {
	if files == nil {
		return &Source{name: name}
	}
	return &Source{kind: newFolderSource(catalogName, catalog.Auto, folder.FromFS(files)), name: name}
}

// IsRepository reports whether a location names a git repository.
func IsRepository(location string) bool { return snapshot.IsRepository(location) }

// TakesRef reports whether Options.Ref applies to a location: a git repository, or a URL or path with {ref} in it.
func TakesRef(location string) bool { return snapshot.TakesRef(location) }

// Name is the source's URL without credentials or query, or its path.
func (s *Source) Name() string {
	if s == nil {
		return ""
	}
	return s.name
}

// Fingerprint tells apart sources with the same Name that may give other files: by their query, ref, subdir or layout.
// It is empty for a server or a folder that has none of those.
func (s *Source) Fingerprint() string {
	if s == nil || s.variant == "" {
		return s.SnapshotKey()
	}
	return fmt.Sprintf("%.12x", sha256.Sum256([]byte(s.variant)))
}

func variantOf(layout catalog.Layout, u *url.URL) string {
	if layout == catalog.Auto && u.RawQuery == "" {
		return ""
	}
	return string(layout) + "?" + u.RawQuery
}

// Remote reports whether the source is reached over the network.
func (s *Source) Remote() bool { return s != nil && s.remote }

// Reach returns the reach of mirrors that this source names. A folder counts as loopback.
func (s *Source) Reach() Reach {
	switch {
	case !s.Remote():
		return Reach{PlainHTTP: true, Network: Network(web.Loopback)}
	case s.server == nil: // Where ssh leads is unknown.
		return Reach{}
	}
	reach := s.server.Reach()
	return Reach{PlainHTTP: reach.PlainHTTP, Network: Network(reach.Network)}
}

// Check reports a token or CA file that cannot be read. It uses no network.
func (s *Source) Check() error {
	if s == nil || s.server == nil {
		return nil
	}
	return s.server.Check()
}

// Fetch stages an atom's files and checks its content hash. After a mismatch it asks a server once
// more, past HTTP caches, which may have paired a new manifest with an old asset.
func (s *Source) Fetch(ctx context.Context, req Request) (Result, error) {
	if s.isZero() {
		return Result{}, errZeroSource
	}
	if req.Stage == nil {
		req.Stage = &stageInMemory{}
	}
	if req.Previous != nil && req.Previous.Open == nil { // A file that is not sent again could not be read.
		req.Previous = &Previous{Files: req.Previous.Files}
	}
	return s.kind.fetch(ctx, req)
}

// Manifest fetches an atom's atom.toml alone, past any HTTP cache. A retired atom is an error.
func (s *Source) Manifest(ctx context.Context, id atom.ID) (*atom.Manifest, error) {
	if s.isZero() {
		return nil, errZeroSource
	}
	found, err := s.kind.locate(ctx, id)
	if later, retired := laterVersion(id, err); later != nil {
		return later, retired
	}
	return found.manifest, err
}

// Listed is an atom that a source publishes.
type Listed struct {
	ID        atom.ID
	Lifecycle atom.Lifecycle // "" if the source does not tell
}

// List returns what the source publishes, sorted. It fetches no atom.
// A server without an index gives an error of the kind atom.NotFound.
func (s *Source) List(ctx context.Context) ([]Listed, error) {
	if s.isZero() {
		return nil, errZeroSource
	}
	entries, err := s.kind.list(ctx, false)
	var listed []Listed
	for _, entry := range entries {
		listed = append(listed, Listed{entry.ID, entry.Lifecycle})
	}
	return listed, err
}

// Described is an atom that a source publishes, with what it says of itself. Each text is one line, and may be empty.
// A stranger wrote them, so they are not safe to print.
type Described struct {
	Listed
	Name, Description string
	Tags              []string
}

// Describe is List with each atom's name, description and tags. It leaves out atoms that are known to be broken.
func (s *Source) Describe(ctx context.Context) ([]Described, error) {
	if s.isZero() {
		return nil, errZeroSource
	}
	entries, err := s.kind.list(ctx, true)
	_, isServer := s.kind.(*serverSource)
	described := make([]Described, 0, len(entries))
	for _, e := range entries {
		if e.Lifecycle != "" || isServer { // Only an index may leave the lifecycle out.
			described = append(described, Described{Listed{e.ID, e.Lifecycle}, e.Name, e.Description, e.Tags})
		}
	}
	return described, err
}

// Omission is a file or folder that looks like part of a catalog, and that readers do not get. Its texts are safe to print.
type Omission struct {
	Path, Cause string
	Class, Slug string // Those of the atom that it is about. Each is "" if it could be any.
}

// Omissions returns what the source left out when it last listed its files, for List or to find an atom. It asks nothing.
// A web server cannot be listed, and so has none.
func (s *Source) Omissions() (omissions []Omission) {
	if s.isZero() {
		return nil
	}
	for _, found := range s.kind.omissions() {
		omissions = append(omissions, Omission{printable.Text(found.Path), found.Cause, found.Class, found.Slug})
	}
	return omissions
}

// Index returns the IDs that List gives.
//
// Deprecated: Use List.
func (s *Source) Index(ctx context.Context) (ids []atom.ID, err error) {
	listed, err := s.List(ctx)
	for _, entry := range listed {
		ids = append(ids, entry.ID)
	}
	return ids, err
}

// ReadFile returns a small file that the source may have at its top, such as mirror.toml.
func (s *Source) ReadFile(ctx context.Context, name string) ([]byte, error) {
	if s.isZero() {
		return nil, errZeroSource
	}
	data, err := s.kind.readFile(ctx, source.Query{Path: name, MaxSize: atom.MaxManifestSize})
	return data, source.AboutOptional(err)
}

// WithLowPriority marks work that nobody is waiting for. Where a host takes only so many requests at a time,
// those made with the returned context go last, for as long as stillLow reports true. It must not block.
func WithLowPriority(ctx context.Context, stillLow func() bool) context.Context {
	return web.WithLowPriority(ctx, stillLow)
}

// afterManifest marks a failure that came after a valid manifest.
type afterManifest struct{ error }

func (a afterManifest) Unwrap() error { return a.error }

func markAfterManifest(err error) error {
	if err == nil {
		return nil
	}
	return atom.Errorf(atom.KindOf(err), "%w", afterManifest{err})
}

// HasAtom reports whether the source that failed with err did show that it has the atom.
func HasAtom(err error) bool {
	_, has := errors.AsType[afterManifest](err)
	return has
}

// Doubtful reports whether err is a "not found" that an outage could also have caused, so that mirrors are worth asking.
func Doubtful(err error) bool { return errors.Is(err, source.ErrEmptyFolder) }

// RetryAfter returns how long the server that caused err asked to be left alone, or 0.
func RetryAfter(err error) time.Duration { return source.RetryAfter(err) }

// Unauthorized reports whether err comes from a server that wants other credentials.
func Unauthorized(err error) bool { return errors.Is(err, source.ErrUnauthorized) }

// TimedOut reports whether err comes from a request that made no progress for the source's timeout.
func TimedOut(err error) bool { return errors.Is(err, source.ErrTimeout) }

// SourceDown reports whether err shows that the whole source is out of order, rather than one atom.
func SourceDown(err error) bool {
	return atom.KindOf(err) == atom.Unreachable && !errors.Is(err, source.ErrOthersAnswered)
}
