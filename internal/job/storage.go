package job

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/mount"
)

// storage is where a job keeps its atoms.
type storage struct {
	disk       *store.Store
	sharedRoot string   // It is the configured root if the job may only read that, and else empty.
	temporary  []string // These folders end with the job.
}

var errNotOurs = errors.New("this user cannot write to the root's store")

// openStorage uses the configured root if it is the user's own, else the user's default root, else a temporary one.
func openStorage(ctx context.Context, root string) (s *storage, err error) {
	s = &storage{}
	if s.disk, err = openOwnStore(ctx, root); !errors.Is(err, errNotOurs) {
		return s, err
	}
	s.sharedRoot = root
	if own, err := config.DefaultRoot(); err == nil && own != root {
		if s.disk, err = openOwnStore(ctx, own); err == nil {
			return s, nil
		}
	}
	dir, err := s.temporaryFolder()
	if err == nil {
		s.disk, err = store.Open(dir)
	}
	return s, err
}

// openOwnStore opens the store of a root, beneath its mount if it has one.
func openOwnStore(ctx context.Context, root string) (*store.Store, error) {
	var beneath *store.Store
	disk, err := control.Open(root, true, func(found mounttable.Entry) bool {
		if int(found.Owner) != os.Geteuid() {
			return true
		}
		if beneath, _ = openBeneath(ctx, root); beneath == nil {
			mount.ClearDead(ctx, root)
		}
		return beneath != nil
	})
	switch {
	case beneath != nil:
		return beneath, nil
	case disk == nil && (err == nil || errors.Is(err, control.ErrMounted)): // Its server may be out of reach, as from a container.
		return nil, errNotOurs
	case unix.Access(root, unix.W_OK) != nil:
		if err == nil {
			_ = disk.Close() // Nothing was written.
		}
		return nil, errNotOurs
	}
	return disk, err
}

func openBeneath(ctx context.Context, root string) (*store.Store, error) {
	folder, err := mount.OpenBeneath(ctx, root)
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	return store.Open(fmt.Sprint("/proc/self/fd/", folder.Fd()))
}

func (s *storage) temporaryFolder() (string, error) {
	dir, err := os.MkdirTemp("", "atoms-run-")
	if err != nil {
		return "", atom.Errorf(atom.Config, "there is no temporary folder for the job: %w; set TMPDIR", err)
	}
	// The mount table has the path without links.
	if dir, err = filepath.Abs(dir); err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	s.temporary = append(s.temporary, dir)
	return dir, err
}

// removeTemporary is for when there is no launcher to do it.
func (s *storage) removeTemporary() {
	for _, dir := range s.temporary {
		_ = os.RemoveAll(dir)
	}
}

// WithCache runs use on a cache in this process, with the store that a job would have: that of the root, beneath its
// mount if it has one, or a temporary one if the root is not this user's.
func WithCache(ctx context.Context, root string, options cache.Options, use func(*cache.Cache)) error {
	s, err := openStorage(ctx, root)
	if err != nil {
		return err
	}
	defer s.removeTemporary()
	defer func() { _ = s.disk.Close() }() // What it cannot remove is swept later.
	c := cache.New(s.disk, options)
	defer closeCache(c)
	use(c)
	return nil
}
