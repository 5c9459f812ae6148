package job

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/mount"
)

// storage is where a job keeps its atoms.
type storage struct {
	disk       *store.Store
	sharedRoot string   // It is the configured root if the job may only read that, and else empty.
	name       string   // of the temporary folder
	temporary  string   // It ends with the job, and is empty until it is needed.
	lock       *os.File // on that folder
}

var errNotOurs = errors.New("this user cannot write to the root's store")

// openStorage uses the configured root if it is the user's own, else the user's default root, else a temporary one.
func openStorage(ctx context.Context, root, name string) (s *storage, err error) {
	s = &storage{name: name}
	if s.disk, err = openOwnStore(ctx, root); !errors.Is(err, errNotOurs) {
		return s, err
	}
	s.sharedRoot = root
	if own, err := config.DefaultRoot(); err == nil && own != root {
		if s.disk, err = openOwnStore(ctx, own); err == nil {
			return s, nil
		}
	}
	dir, err := s.temporaryFolder("cache")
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
		if beneath, _ = control.OpenBeneath(ctx, root); beneath == nil && ctx.Err() == nil {
			mount.ClearDead(ctx, root)
		}
		return beneath != nil || ctx.Err() != nil
	})
	switch {
	case beneath != nil:
		return beneath, nil
	case disk == nil && ctx.Err() != nil:
		return nil, ops.ErrInterrupted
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

// maxJobsAtOnce bounds the temporary folders of one project.
const maxJobsAtOnce = 1000

// temporaryFolder makes a folder within the job's temporary one. Compilers note paths, so that has the same name
// in each run of a project. Only a job that finds it taken gets another.
func (s *storage) temporaryFolder(name string) (dir string, err error) {
	parent, err := filepath.Abs(os.TempDir())
	if err == nil {
		parent, err = filepath.EvalSymlinks(parent) // The mount table has the path without links.
	}
	for number := 0; err == nil && s.lock == nil && number < maxJobsAtOnce; number++ {
		err = s.claim(filepath.Join(parent, fmt.Sprint(s.name, "-", number)))
	}
	if dir = filepath.Join(s.temporary, name); err == nil && s.lock == nil {
		err = errors.New("all its names are taken")
	} else if err == nil {
		err = os.MkdirAll(dir, 0o755)
	}
	if err != nil {
		return "", atom.Errorf(atom.Config, "there is no temporary folder for the job: %w; set TMPDIR", err)
	}
	return dir, nil
}

// claim makes dir the temporary folder, unless it is another job's or another user's.
func (s *storage) claim(dir string) error {
	err := os.Mkdir(dir, 0o700)
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	isNew := err == nil
	lock, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return unlessTaken(err)
	}
	var held, current unix.Stat_t
	isOwn := unix.Fstat(int(lock.Fd()), &held) == nil && int(held.Uid) == os.Geteuid()
	if isNew && !isOwn { // NFS does that to root, and FAT to all users but one.
		_, _ = lock.Close(), os.Remove(dir)
		return errors.New("its filesystem gives new folders to another user")
	}
	if !isOwn || unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil ||
		unix.Lstat(dir, &current) != nil || current.Ino != held.Ino { // Its last job has just removed it.
		return lock.Close()
	}
	if err := empty(dir); err != nil {
		_ = lock.Close()
		return unlessTaken(err)
	}
	if s.temporary, s.lock = dir, lock; os.Geteuid() == 0 {
		return lock.Chmod(0o711) // Root's command may switch to another user.
	}
	return nil
}

// unlessTaken keeps a failure that any other name would meet too.
func unlessTaken(err error) error {
	if errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) {
		return err
	}
	return nil
}

// empty removes what is left of a job whose processes were all killed at once.
func empty(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		left := filepath.Join(dir, entry.Name())
		_ = mounttable.Detach(left) // It is rarely a mount.
		err = errors.Join(err, os.RemoveAll(left))
	}
	return err
}

// removeTemporary is for when there is no launcher to do it.
func (s *storage) removeTemporary() {
	_, _ = os.RemoveAll(s.temporary), s.lock.Close() // Neither does anything if there is none.
}

// WithCache runs use on a cache in this process, with the store that a job would have: that of the root, beneath its
// mount if it has one, or a temporary one if the root is not this user's.
func WithCache(ctx context.Context, root string, options cache.Options, use func(*cache.Cache)) error {
	s, err := openStorage(ctx, root, "atoms-"+rand.Text())
	if err != nil {
		return err
	}
	defer s.removeTemporary()
	defer func() { _ = s.disk.Close() }() // What it cannot remove is swept later.
	if s.sharedRoot != "" {               // It is no mirror here, since it must not answer for sources that are down.
		options.Shared = newSharedRoot(s.sharedRoot, func(atom.ID) {})
	}
	c := cache.New(s.disk, options)
	defer closeCache(c)
	use(c)
	return nil
}

// CheckMountLeasesPins refuses the user's own root if an older server has mounted it under a lock file. That server
// would lose a pinned draft to whoever fetched a newer one through WithCache.
func CheckMountLeasesPins(ctx context.Context, root string) error {
	if found := mounttable.Find(root); !found.Ours() || int(found.Owner) != os.Geteuid() {
		return nil
	}
	report, _ := control.Ask(ctx, ops.Request{Op: ops.Describe, Root: root}, nil)
	if report.Mount == nil || report.LockFile == "" || report.Job || report.LeasesPins {
		return nil
	}
	return atom.Errorf(atom.Config, "an older version has mounted %s under a lock file, and this command could take a pinned draft from it; "+
		"run `atoms reload` first, or use another --cache-dir", root)
}
