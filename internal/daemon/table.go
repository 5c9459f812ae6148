package daemon

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/store"
)

// mountEntry is the topmost mount at a root, if there is one.
type mountEntry struct {
	fsType string
	name   string
	owner  uint32
	device string // major:minor
}

func findMount(root string) (entry mountEntry) {
	if runtime.GOOS != "linux" {
		return entry
	}
	// Without /proc there is no table, and no mount of ours either.
	mounts, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != root, false })
	for _, m := range mounts {
		// The table is in order of age, and a replacement starts out beneath.
		if slices.ContainsFunc(mounts, func(above *mountinfo.Info) bool { return above.Parent == m.ID && above != m }) {
			continue
		}
		entry = mountEntry{fsType: m.FSType, name: m.Source, device: fmt.Sprintf("%d:%d", m.Major, m.Minor)}
		for option := range strings.SplitSeq(m.VFSOptions, ",") {
			if value, ok := strings.CutPrefix(option, "user_id="); ok {
				uid, _ := strconv.ParseUint(value, 10, 32)
				entry.owner = uint32(uid)
			}
		}
	}
	return entry
}

func (m mountEntry) ours() bool { return m.fsType == fusefs.Type }

// checkNotForeign lets a disk or tmpfs be the root, but not another program's FUSE mount.
func (m mountEntry) checkNotForeign(root string) error {
	if !m.ours() && (m.fsType == "fuse" || strings.HasPrefix(m.fsType, "fuse.")) {
		return atom.Errorf(atom.Config, "%s is a mount of another program (%s), and is left alone; choose another folder", root, m.fsType)
	}
	return nil
}

// dead asks with statfs, which the kernel never answers from its cache.
func dead(root string) bool {
	err := unix.Statfs(root, new(unix.Statfs_t))
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}

// detachOwn takes away the mount called name, and no other.
func detachOwn(root, name string) error {
	// There are two if a server died while it was replacing a dead mount.
	for mount := findMount(root); mount.ours() && mount.name == name; mount = findMount(root) {
		if err := fusefs.Detach(root); err != nil && findMount(root).name == name { // else someone was quicker
			return err
		}
	}
	return nil
}

var errMountChanged = errors.New("the root was mounted or unmounted meanwhile")

// openStore opens the folder beneath any mount of ours, or returns errMountChanged.
func openStore(root string, create bool) (*store.Store, error) {
	var made error
	if create {
		made = os.MkdirAll(root, 0o755)
	}
	disk, err := store.Open(root)
	if findMount(root).ours() || (err == nil && !stillAt(disk, root)) {
		err = errMountChanged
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
