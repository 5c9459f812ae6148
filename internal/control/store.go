package control

import (
	"errors"
	"os"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/mounttable"
	"github.com/atomcache/atomcache/internal/store"
)

// ErrMounted means that the root is mounted, or was while it was being opened. Ask its server, or try again.
var ErrMounted = errors.New("the root was mounted or unmounted meanwhile")

// OpenStore opens the store of a root that is not mounted, or returns ErrMounted.
// The store stays usable if the root is mounted later.
func OpenStore(root string, create bool) (*store.Store, error) {
	var made error
	if create {
		made = os.MkdirAll(root, 0o755)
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
