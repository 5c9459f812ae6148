// Package mounttable finds our mounts in the system's mount table, and takes them out of it.
package mounttable

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
)

// Type is the filesystem type of our mounts.
const Type = "fuse.atoms"

// Entry is a line of the mount table. The zero value means that nothing is mounted.
type Entry struct {
	Type   string
	Name   string // the mount's source
	Owner  uint32
	Device string // major:minor; empty for plain files
}

// LinkSuffix names a symbolic link beside a root. It marks a job's plain files, which stand in for a mount
// where there can be none, and its target is that mount's name.
const LinkSuffix = ".atoms-job"

// Find returns the topmost mount at root, or the plain files that stand in for one.
func Find(root string) Entry { return cmp.Or(findMount(root), findLink(root)) }

func findLink(root string) Entry {
	var link, folder unix.Stat_t
	name, err := os.Readlink(root + LinkSuffix)
	// In a folder such as /tmp, anyone could have put it there.
	if err != nil || unix.Lstat(root+LinkSuffix, &link) != nil || unix.Stat(filepath.Dir(root), &folder) != nil || link.Uid != folder.Uid {
		return Entry{}
	}
	return Entry{Type: Type, Name: name, Owner: link.Uid}
}

func findMount(root string) (entry Entry) {
	if runtime.GOOS != "linux" {
		return entry
	}
	// Without /proc there is no table, and no mount of ours either.
	mounts, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != root, false })
	for _, m := range mounts {
		// The table is in order of age, but a newer mount can lie beneath an older one.
		if slices.ContainsFunc(mounts, func(above *mountinfo.Info) bool { return above.Parent == m.ID && above != m }) {
			continue
		}
		entry = Entry{Type: m.FSType, Name: m.Source, Device: fmt.Sprintf("%d:%d", m.Major, m.Minor)}
		for option := range strings.SplitSeq(m.VFSOptions, ",") {
			if value, ok := strings.CutPrefix(option, "user_id="); ok {
				uid, _ := strconv.ParseUint(value, 10, 32)
				entry.Owner = uint32(uid)
			}
		}
	}
	return entry
}

// Ours reports whether the mount serves atoms.
func (e Entry) Ours() bool { return e.Type == Type }

// CheckNotForeign lets a disk or tmpfs be the root, but not another program's FUSE mount.
func (e Entry) CheckNotForeign(root string) error {
	if !e.Ours() && (e.Type == "fuse" || strings.HasPrefix(e.Type, "fuse.")) {
		return atom.Errorf(atom.Config,
			"%s is a mount of another program (%s), and is left alone; choose another folder", root, e.Type)
	}
	return nil
}

// Dead reports whether the mount at root has lost its server for good.
// It asks with statfs, which the kernel never answers from its cache.
func Dead(root string) bool {
	err := unix.Statfs(root, new(unix.Statfs_t))
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}
