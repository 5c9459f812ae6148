package job

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
)

const parallelAtoms = 32

func thisProcess() cache.Caller {
	return cache.Caller{UID: uint32(os.Geteuid()), PID: uint32(os.Getpid())}
}

// copyPinned fetches every pinned atom into the store, and copies it to dir.
// The store alone would not do, since another job may replace a draft there.
func copyPinned(ctx context.Context, c *cache.Cache, dir string) error {
	var group errgroup.Group
	group.SetLimit(parallelAtoms)
	for _, id := range c.Lock.IDs() {
		group.Go(func() error {
			entry, err := c.Get(ctx, id, cache.Request{Caller: thisProcess(), Command: true})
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
	return group.Wait()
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
