package atomcache

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
)

const (
	// recentAtoms are kept in use after their files are closed, so that each Open does not hash its atom anew.
	recentAtoms = 64
	// closeGrace lets a short program finish the lifecycle checks that it started. Else it would never hear of a retirement.
	closeGrace = 2 * time.Second
)

// localTree is a root that was not mounted when it was opened. A later mount lies over it, and changes nothing here.
type localTree struct {
	owner  *Cache
	disk   *store.Store
	atoms  *cache.Cache
	caller cache.Caller

	mu     sync.Mutex
	recent []recentEntry // The oldest comes first.
}

type recentEntry struct {
	id    atom.ID
	entry *cache.Entry
}

func newLocalTree(c *Cache, disk *store.Store) tree {
	t := &localTree{owner: c, disk: disk, caller: cache.ThisProcess()}
	t.atoms = cache.New(disk, cache.Options{
		Settings: c.settings.Settings, Offline: c.options.Offline, Lock: c.pins.Lock(), Logger: c.options.Logger,
		Changed: t.dropOutdated,
	})
	return t
}

func (t *localTree) close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeGrace)
	defer cancel()
	t.atoms.Close(ctx)
	return t.disk.Close()
}

func (t *localTree) run(ctx context.Context, req ops.Request) (ops.Report, error) {
	// The paths in the report lead through the mount if there is one by now, so it has to do the work.
	report, mounted := control.Ask(ctx, req, nil)
	if !mounted {
		report = ops.Run(ctx, t.atoms, req, ops.Client{Caller: t.caller})
		report.Warnings = nil // The cache has logged them.
	}
	return t.owner.outcome(report)
}

func (t *localTree) list(ctx context.Context, catalog, class string) ([]string, error) {
	switch {
	case catalog == "":
		return t.atoms.Listing.Catalogs()
	case t.atoms.Listing.CheckCatalog(catalog) != nil:
		return nil, errNoSuchFile
	}
	return t.atoms.Listing.Names(ctx, catalog, class)
}

func (t *localTree) resolve(ctx context.Context, alias atom.Alias) (atom.ID, error) {
	id, _, err := t.atoms.Resolve(ctx, alias, cache.Request{Caller: t.caller})
	return id, err
}

func (t *localTree) open(ctx context.Context, id atom.ID, inner string) (fs.File, error) {
	entry, err := t.atoms.Get(ctx, id, cache.Request{Caller: t.caller})
	if err != nil {
		return nil, err
	}
	defer t.keep(id, entry)
	if i, isFile := atom.FindFile(entry.Files(), inner); isFile {
		return openFile(ctx, entry, entry.Files()[i])
	}
	dir := &folder{info: folderInfo(path.Base(path.Join(id.Name(), inner)), entry.CachedAt()), entries: children(entry, inner)}
	if len(dir.entries) == 0 {
		return nil, errNoSuchFile
	}
	return dir, nil
}

// keep takes over a hold on an entry, and ends an older one.
func (t *localTree) keep(id atom.ID, entry *cache.Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	drop := slices.IndexFunc(t.recent, func(r recentEntry) bool { return r.id == id })
	if drop < 0 && len(t.recent) == recentAtoms {
		drop = 0
	}
	if drop >= 0 {
		t.recent[drop].entry.Release()
		t.recent = slices.Delete(t.recent, drop, drop+1)
	}
	t.recent = append(t.recent, recentEntry{id, entry})
}

// dropOutdated ends the holds on what has been evicted or replaced, which would keep its files on disk.
func (t *localTree) dropOutdated(atom.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.recent = slices.DeleteFunc(t.recent, func(r recentEntry) bool {
		outdated := r.entry.Outdated()
		if outdated {
			r.entry.Release()
		}
		return outdated
	})
}

func fileInfo(entry *cache.Entry, f atom.File) info {
	described := info{name: path.Base(f.Name), size: f.Size, mode: 0o444, modified: entry.CachedAt()}
	if entry.Executable(f) {
		described.mode = 0o555
	}
	return described
}

// children lists a folder of an atom. An atom has no empty folder, so there are none if it does not exist.
func children(entry *cache.Entry, dir string) (entries []fs.DirEntry) {
	prefix := strings.TrimPrefix(dir+"/", "./")
	for _, f := range entry.Files() {
		rest, inside := strings.CutPrefix(f.Name, prefix)
		switch name, _, deeper := strings.Cut(rest, "/"); {
		case !inside:
		case !deeper:
			entries = append(entries, fs.FileInfoToDirEntry(fileInfo(entry, f)))
		case len(entries) == 0 || entries[len(entries)-1].Name() != name:
			entries = append(entries, fs.FileInfoToDirEntry(folderInfo(name, entry.CachedAt())))
		}
	}
	return entries
}

// openFile reads a small file at once, so that it keeps its bytes whatever other processes do to the root.
func openFile(ctx context.Context, entry *cache.Entry, f atom.File) (fs.File, error) {
	if f.Size > store.SmallFile {
		held := entry.Hold()
		reader := io.NewSectionReader(entryReader{ctx, held, f}, 0, f.Size)
		return &file{SectionReader: reader, info: fileInfo(entry, f), release: sync.OnceFunc(held.Release)}, nil
	}
	data := make([]byte, f.Size)
	if _, err := entry.ReadAt(ctx, f, data, 0); err != nil {
		return nil, err
	}
	content := io.NewSectionReader(bytes.NewReader(data), 0, f.Size)
	return &file{SectionReader: content, info: fileInfo(entry, f), release: func() {}}, nil
}

// entryReader is the io.ReaderAt beneath a SectionReader, which never reads past the file's end.
type entryReader struct {
	ctx   context.Context
	entry *cache.Entry
	file  atom.File
}

func (r entryReader) ReadAt(p []byte, offset int64) (int, error) {
	if r.ctx.Err() != nil {
		return 0, pathError("read", r.file.Name, errClosed)
	}
	n, err := r.entry.ReadAt(r.ctx, r.file, p, offset)
	return n, pathError("read", r.file.Name, err)
}
