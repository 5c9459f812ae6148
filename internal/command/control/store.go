package control

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
)

// ErrMounted means that the root is mounted, or was while it was being opened. Ask its server, or try again.
var ErrMounted = errors.New("the root was mounted or unmounted meanwhile")

// Open decides whether a root is mounted, and returns the store of one that is not. Otherwise it calls useMount,
// and returns no store if that reports true. Else it looks again, since a mount may come or go between any two steps.
func Open(root string, create bool, useMount func(mounttable.Entry) (used bool)) (*store.Store, error) {
	for range maxTries {
		if mount := mounttable.Find(root); mount.Ours() {
			if useMount(mount) {
				return nil, nil
			}
		} else if disk, err := OpenStore(root, create); !errors.Is(err, ErrMounted) {
			return disk, err
		}
	}
	return nil, atom.Errorf(atom.Storage, "%w, again and again; try once more", ErrMounted)
}

// OpenStore opens the store of a root that is not mounted, or returns ErrMounted.
// The store stays usable if the root is mounted later.
func OpenStore(root string, create bool) (*store.Store, error) {
	var made error
	if create {
		made = MakeRoot(root)
	}
	disk, err := store.Open(root)
	if mounttable.Find(root).Ours() || (err == nil && !stillAt(disk, root)) {
		err = ErrMounted
	} else if made != nil {
		err = atom.Errorf(atom.Config, "the cache root cannot be made: %w; choose another with --cache-dir", made)
	} else if err == nil {
		err = disk.Check(false)
	}
	if err != nil && disk != nil {
		_ = disk.Close()
	}
	return disk, err
}

func stillAt(disk *store.Store, root string) bool {
	self, err := disk.Self()
	if err != nil {
		return errors.Is(err, os.ErrNotExist) || errors.Is(err, os.ErrPermission)
	}
	defer self.Close()
	opened, openedErr := self.Stat()
	current, currentErr := os.Stat(root)
	return openedErr == nil && currentErr == nil && os.SameFile(opened, current)
}

// MakeRoot makes a root's folder and its parents, so that they outlast a power cut. What the user root makes in
// another user's home, as under `sudo -E`, goes to that user.
func MakeRoot(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
		return os.MkdirAll(dir, 0o755) // It says what is wrong, if anything is.
	}
	parent := filepath.Dir(dir)
	if err := MakeRoot(parent); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	giveToOwner(dir)
	return atomicfile.Sync(parent)
}

// giveToOwner looks past parents that are root's, since another caller may have just made one and not yet given it away.
func giveToOwner(dir string) {
	home, _ := config.Home()
	for below := dir; os.Geteuid() == 0 && home != "" && strings.HasPrefix(below, home+"/"); below = filepath.Dir(below) {
		var parent unix.Stat_t
		if unix.Stat(filepath.Dir(below), &parent) == nil && parent.Uid != 0 {
			_ = os.Lchown(dir, int(parent.Uid), int(parent.Gid)) // A user namespace may not know the owner.
			return
		}
	}
}
