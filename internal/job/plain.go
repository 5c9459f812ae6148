package job

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
)

const parallelAtoms = 32

// copyPinned fetches every pinned atom into the store, and copies it to dir.
// The store alone would not do, since another job may replace a draft there.
func copyPinned(ctx context.Context, c *cache.Cache, dir string) error {
	var group errgroup.Group
	group.SetLimit(parallelAtoms)
	for _, id := range c.Lock.IDs() {
		group.Go(func() error {
			entry, err := c.Get(ctx, id, cache.Request{Caller: cache.ThisProcess(), Command: true})
			if err != nil {
				return atom.Errorf(atom.KindOf(err), "the command was not run, because some pinned atoms could not be had")
			}
			defer entry.Release()
			for _, file := range entry.Files() {
				if err := copyFile(ctx, entry, file, filepath.Join(dir, id.String(), file.Name)); err != nil {
					return atom.Errorf(atom.Storage, "%s cannot be copied for the job: %w; check the space in TMPDIR", id, err)
				}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return linkAliases(c, dir)
}

// linkAliases makes the symbolic links that a mount would give under the lock file.
func linkAliases(c *cache.Cache, dir string) error {
	bySlug := map[atom.Alias][]atom.ID{}
	for id := range c.Lock {
		slug := atom.Alias{Catalog: id.Catalog, Class: id.Class, Slug: id.Slug}
		bySlug[slug] = append(bySlug[slug], id)
	}
	for alias, versions := range bySlug {
		for _, id := range versions {
			numbers := strings.Split(id.Version, ".")
			for _, alias.Query = range []string{"latest", numbers[0], numbers[0] + "." + numbers[1]} {
				err := os.Symlink(alias.Matches(versions)[0].Name(), filepath.Join(dir, alias.String()))
				if err != nil && !errors.Is(err, fs.ErrExist) {
					return err
				}
			}
		}
	}
	return nil
}

func copyFile(ctx context.Context, entry *cache.Entry, file atom.File, path string) error {
	mode := fs.FileMode(0o444)
	if entry.Executable(file) {
		mode = 0o555
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	out, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	block := make([]byte, min(file.Size, 1<<20))
	for offset, n := int64(0), 0; offset < file.Size && err == nil; offset += int64(n) {
		if n, err = entry.ReadAt(ctx, file, block, offset); err == nil {
			_, err = out.Write(block[:n])
		}
	}
	return errors.Join(err, out.Close())
}
