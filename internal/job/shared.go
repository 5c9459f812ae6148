package job

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// sharedRoot is a root that the job may only read. It is another user's mount, or plain files.
type sharedRoot struct {
	path      string
	files     fs.FS
	catalogs  []string
	tookDraft func(atom.ID)

	mu      sync.Mutex
	classes map[string][]atom.ID // by "catalog/class", sorted
}

func newSharedRoot(path string, tookDraft func(atom.ID)) *sharedRoot {
	r := &sharedRoot{path: path, files: os.DirFS(path), tookDraft: tookDraft, classes: map[string][]atom.ID{}}
	catalogs, _ := fs.ReadDir(r.files, ".") // A root that cannot be read has nothing to give.
	for _, catalog := range catalogs {
		if atom.ValidName(catalog.Name()) {
			r.catalogs = append(r.catalogs, catalog.Name())
		}
	}
	return r
}

func (r *sharedRoot) asMirror(catalog string, only oneAtom) mirror.Source {
	only.root = r.files
	return mirror.Source{Source: fetch.FromFS(catalog, r.path, only), Priority: math.MaxInt64}
}

// addTo makes the root the last mirror of each of its catalogs.
func (r *sharedRoot) addTo(settings cache.Settings) cache.Settings {
	settings.Sources = maps.Clone(settings.Sources)
	for _, catalog := range r.catalogs {
		settings.Sources[catalog] = append(slices.Clone(settings.Sources[catalog]), r.asMirror(catalog, oneAtom{}))
	}
	return settings
}

// Is implements cache.SharedRoot.
func (r *sharedRoot) Is(source mirror.Source) bool {
	return !source.Canonical && source.Name() == r.path
}

// List implements cache.SharedRoot.
func (r *sharedRoot) List(catalog string) (listed []fetch.Listed) {
	classes, _ := fs.ReadDir(r.files, catalog)
	for _, class := range classes {
		for _, id := range r.atomsIn(catalog + "/" + class.Name()) {
			listed = append(listed, fetch.Listed{ID: id})
		}
	}
	return listed
}

// atomsIn reads a class once.
func (r *sharedRoot) atomsIn(class string) []atom.ID {
	r.mu.Lock()
	defer r.mu.Unlock()
	ids, read := r.classes[class]
	if !read {
		entries, _ := fs.ReadDir(r.files, class)
		for _, entry := range entries {
			if id, err := atom.ParseID(class + "/" + entry.Name()); err == nil {
				ids = append(ids, id)
			}
		}
		slices.SortFunc(ids, atom.ID.Compare)
		r.classes[class] = ids
	}
	return ids
}

// Ask implements cache.SharedRoot. It reads all files through one open folder, which never turns into another version.
func (r *sharedRoot) Ask(_ context.Context, id atom.ID, pin *verify.Pinned, ask func(cache.Asked) error) error {
	folder, byDigest, err := r.open(id, pin)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.EHOSTUNREACH):
		return atom.Errorf(atom.NotFound, "it is not cached there")
	case err != nil:
		return atom.Errorf(atom.Inconclusive, "it is refused there: %w", errors.Unwrap(err))
	}
	defer folder.Close()
	asked := r.describe(id, folder)
	// A pin allows a later atom.toml, but only one that a source gave.
	if isExact := byDigest || (pin != nil && slices.Equal(asked.Files, pin.Files)); !isExact && asked.ValidatedAt.Equal(longAgo) {
		return atom.Errorf(atom.NotFound, "only a lock file put it there, and no source has confirmed it")
	}
	asked.Source = r.asMirror(id.Catalog, oneAtom{id: id.String(), folder: folder.FS()})
	if err = ask(asked); err == nil && !asked.Permanent && !asked.ValidatedAt.IsZero() {
		r.tookDraft(id)
	}
	return err
}

// open prefers the folders that make a mount do nothing. Plain files have none, and nor has an older server.
func (r *sharedRoot) open(id atom.ID, pin *verify.Pinned) (_ *os.Root, byDigest bool, _ error) {
	open := func(name string) (*os.Root, error) { return os.OpenRoot(filepath.Join(r.path, name)) }
	if pin != nil {
		key := store.Content(id, pin.Files)
		for _, name := range []string{cache.CopyID(id, key.Digest).String(), key.Dir()} {
			if folder, err := open(name); err == nil {
				return folder, true, nil
			}
		}
	}
	folder, err := open(cache.CopyID(id, atom.Digest{}).String())
	if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENAMETOOLONG) {
		return folder, false, err
	}
	if _, listed := slices.BinarySearchFunc(r.atomsIn(id.Catalog+"/"+id.Class), id, atom.ID.Compare); !listed {
		return nil, false, fs.ErrNotExist // Naming it would make a mount fetch it.
	}
	folder, err = open(id.String())
	return folder, false, err
}

// describe gives the zero time if the root does not tell when a source last confirmed the atom.
func (r *sharedRoot) describe(id atom.ID, folder *os.Root) cache.Asked {
	if self, err := folder.Open("."); err == nil {
		defer self.Close()
		attribute := func(name string) string {
			value := make([]byte, 64)
			size, _ := unix.Fgetxattr(int(self.Fd()), "user.atoms."+name, value)
			return string(value[:max(size, 0)])
		}
		if validatedAt, err := time.Parse(time.RFC3339, attribute(cache.ValidatedAtAttribute)); err == nil {
			return cache.Asked{ValidatedAt: orLongAgo(validatedAt), Permanent: attribute(cache.PermanentAttribute) == "true"}
		}
	}
	if disk, err := store.Open(r.path); err == nil {
		defer func() { _ = disk.Close() }()
		if record, _ := disk.ReadRecord(store.Name(id)); record.Exists() {
			return cache.Asked{ValidatedAt: orLongAgo(record.ValidatedAt), Permanent: record.Permanent, Files: recordedFiles(record, folder)}
		}
	}
	return cache.Asked{}
}

// recordedFiles returns nil if another tool has refreshed the draft since the record was written.
func recordedFiles(record policy.Record, folder *os.Root) []atom.File {
	var data []byte
	if file, err := folder.Open(atom.ManifestName); err == nil {
		defer file.Close()
		data, _ = io.ReadAll(io.LimitReader(file, atom.MaxManifestSize))
	}
	if m, err := atom.ParseManifest(data); err == nil && record.RefreshedBy(m) {
		return nil
	}
	return record.Files
}

// longAgo stands in for the time of a draft that no source has confirmed.
var longAgo = time.Unix(0, 0)

func orLongAgo(validatedAt time.Time) time.Time {
	if validatedAt.IsZero() {
		return longAgo
	}
	return validatedAt
}

// oneAtom is a root whose only atom is in folder.
type oneAtom struct {
	root, folder fs.FS
	id           string
}

func (o oneAtom) Open(name string) (fs.File, error) {
	if rest, inside := strings.CutPrefix(name+"/", o.id+"/"); inside && o.folder != nil {
		return o.folder.Open(path.Clean("./" + rest))
	} else if strings.Count(name, "/") > 1 {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	return o.root.Open(name)
}
