// Package atomcache reads atoms from a Go program, with or without FUSE.
//
// A Cache is an [fs.FS] with the paths and the rules of the mount: an atom is fetched when it is
// first named, verified, and kept in the same root that the atoms command uses.
//
// If that root is mounted, the mount does the work, under the config that it was started with.
// Otherwise this process does. Any number of programs and commands may share a root. If the
// root's folder is deleted, open the cache again; `atoms cache purge --all` needs no such step.
package atomcache

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
)

// Options say which cache to open. The zero Options give the one that the atoms command would use.
type Options struct {
	Config  string // Config is a config file, as for --config.
	Root    string // Root is a cache root, as for --cache-dir.
	Lock    string // Lock is a lock file. Only the atoms that it pins can be read, with the pinned bytes.
	Offline bool   // Offline keeps the Cache from fetching over the network.
	Browse  bool   // Browse has listings also show what catalogs publish, as --browse does. Listed folders then have no time.

	// Logger hears of stale drafts, deprecated atoms and failing sources. If it is nil, nothing is logged.
	Logger *slog.Logger
}

// Cache is a read-only tree of atoms: <catalog>/<class>/<slug>@<version>/<file>.
// It is safe for concurrent use.
//
// In the place of a version, @latest, @1 or @1.2 stands for the highest one that matches, and none for @latest.
//
// Its errors are of the type [*fs.PathError], and wrap an [*atom.Error] that tells the cause.
// They match [fs.ErrNotExist] if there is no such atom or file, and [fs.ErrPermission] if the
// atom is retired or not in the lock file. An outage matches neither.
type Cache struct {
	options  Options
	settings config.Config
	pins     ops.Pins        // It is nil without a lock file.
	open     context.Context // It ends with Close.
	close    context.CancelFunc

	mu   sync.Mutex
	tree tree // It is nil after Close.
}

// tree is a cache root, mounted or not. Names are valid paths below the root.
type tree interface {
	// list names the catalogs, the classes of a catalog, or the cached atoms of a class.
	list(ctx context.Context, catalog, class string) ([]string, error)
	// resolve returns the atom that an alias stands for.
	resolve(ctx context.Context, alias atom.Alias) (atom.ID, error)
	// open opens a file or folder of an atom. inner is "." for the atom's own folder.
	open(ctx context.Context, id atom.ID, inner string) (fs.File, error)
	// run carries out a command.
	run(ctx context.Context, req ops.Request) (ops.Report, error)
	close() error
}

// maxTries bounds how often a call begins again because another process has changed the root meanwhile.
const maxTries = 5

// errUnmounted says that a tree was a mount, which has since been unmounted.
var errUnmounted = errors.New("the root has been unmounted")

var errClosed = atom.Errorf(atom.Usage, "the cache is not open: %w", fs.ErrClosed)

// Open opens a cache, and makes its root if there is none. It uses no network.
// ctx is for this call alone. The caller must Close the Cache.
func Open(ctx context.Context, options Options) (*Cache, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	settings, err := config.Load(config.Flags{File: options.Config, CacheDir: options.Root})
	if err != nil {
		return nil, err
	}
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	for _, warning := range settings.Warnings {
		options.Logger.Warn(warning)
	}
	settings.Browse = settings.Browse || options.Browse
	c := &Cache{options: options, settings: settings}
	if options.Lock != "" {
		if c.pins, err = ops.ReadPins(options.Lock); err != nil {
			return nil, err
		}
	}
	if c.tree, err = c.openTree(ctx); err != nil {
		return nil, err
	}
	c.open, c.close = context.WithCancel(context.WithoutCancel(ctx))
	return c, nil
}

func (c *Cache) openTree(ctx context.Context) (tree, error) {
	root := c.settings.Root
	var mount mounttable.Entry
	disk, err := control.Open(root, true, func(found mounttable.Entry) bool {
		if mount = found; mounttable.Dead(root) {
			control.Ask(ctx, c.request(ops.Describe), nil) // This waits for a restart, or clears a mount that has none.
			mount = mounttable.Find(root)
		}
		return mount.Ours()
	})
	if err != nil {
		return nil, err
	} else if disk == nil {
		return newMountedTree(ctx, c, mount)
	}
	return newLocalTree(c, disk), nil
}

// withTree runs use on the root as it is now.
func (c *Cache) withTree(ctx context.Context, use func(tree) error) error {
	var gone tree
	for range maxTries {
		t, err := c.currentTree(ctx, gone)
		if err == nil {
			err = use(t)
		}
		if err != nil && t != nil && c.open.Err() != nil {
			return errClosed
		} else if !errors.Is(err, errUnmounted) {
			return err
		}
		gone = t
	}
	return atom.Errorf(atom.Storage, "%w, again and again; try once more", errUnmounted)
}

func (c *Cache) currentTree(ctx context.Context, gone tree) (tree, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tree == nil {
		return nil, errClosed
	}
	if c.tree == gone {
		t, err := c.openTree(ctx)
		if err != nil {
			return nil, err
		}
		_ = gone.close() // It has written nothing but its lease.
		c.tree = t
	}
	return c.tree, nil
}

// Close ends the calls that wait for a source, and returns once what has been read is on disk.
// On a mounted root it cannot end an Open or a Read that waits in the kernel.
func (c *Cache) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tree == nil {
		return nil
	}
	c.close()
	err := c.tree.close()
	c.tree = nil
	return err
}

// Dir fetches an atom if need be, verifies it, and returns its folder on disk, for programs that need a path.
//
// Unless the root is mounted, nothing checks what is read from that folder later. A draft may be replaced there, also
// a pinned one. Reading through the Cache has neither gap. Under a lock file, Dir puts the pinned files in the place of
// another draft, as `atoms cache fetch --lock` does, so in an outage the root's other readers get those.
func (c *Cache) Dir(ctx context.Context, id string) (dir string, err error) {
	err = c.withTree(ctx, func(t tree) error {
		req := c.request(ops.Fetch)
		req.Names = []string{strings.TrimSuffix(id, "/")}
		_, isAlias := ops.AliasOf(req.Names[0])
		if _, err := atom.ParseID(req.Names[0]); err != nil && !isAlias {
			return err
		}
		untilClosed, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(c.open, cancel)()
		report, err := t.run(untilClosed, req)
		if err == nil {
			dir = report.Atoms[0].Path
		}
		return err
	})
	if err != nil && ctx.Err() != nil {
		err = atom.Errorf(atom.Interrupted, "%w", ctx.Err())
	}
	return dir, pathError("fetch", id, err)
}

func (c *Cache) request(op ops.Op) ops.Request {
	return ops.Request{
		Op: op, Root: c.settings.Root, Config: c.settings.Digest, HasKeys: len(c.settings.Trust) > 0,
		Offline: c.options.Offline, Pins: c.pins,
	}
}

// outcome logs a report's warnings, and returns its first error.
func (c *Cache) outcome(report ops.Report) (ops.Report, error) {
	for _, warning := range report.Warnings {
		c.options.Logger.Warn(warning)
	}
	if len(report.Errors) > 0 {
		return report, report.Errors[0].Err()
	}
	return report, nil
}

func (c *Cache) path(parts ...string) string {
	return filepath.Join(c.settings.Root, filepath.Join(parts...))
}
