package fusefs

import (
	"cmp"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// listingLifetime bounds how long the kernel hides what another process put in the store.
const listingLifetime = time.Minute

// listing is the state of the root, a catalog or a class.
type listing struct {
	modified time.Time       // the kernel drops its copy when this changes
	cached   bool            // the kernel may have a copy
	aging    bool            // a timer will drop that copy
	entries  []fuse.DirEntry // while a reader is partway through
}

// ReadDir has no handle to keep a position in. Entries are in order of inode, which is
// also their offset, so a reader neither skips nor repeats one when others come and go.
func (fs *filesystem) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	n := fs.node(in.NodeId)
	if n == nil || n.level == fileLevel {
		return statusStale
	}
	list := fs.listShelf
	if n.level >= atomLevel {
		list = fs.listInAtom
	}
	entries, status := list(cancel, in, n)
	next, _ := slices.BinarySearchFunc(entries, in.Offset+1, func(e fuse.DirEntry, offset uint64) int { return cmp.Compare(e.Off, offset) })
	for next < len(entries) && out.AddDirEntry(entries[next]) {
		next++
	}
	return status
}

func ordered(n *node, entries []fuse.DirEntry) []fuse.DirEntry {
	for i := range entries {
		entries[i].Off = entries[i].Ino
	}
	entries = append(entries,
		fuse.DirEntry{Name: ".", Mode: fuse.S_IFDIR, Ino: n.inode(), Off: 1},
		fuse.DirEntry{Name: "..", Mode: fuse.S_IFDIR, Ino: keyOf(path.Dir(n.path)).inode(), Off: 2})
	slices.SortFunc(entries, func(a, b fuse.DirEntry) int { return cmp.Compare(a.Off, b.Off) })
	return slices.Compact(entries)
}

func folderEntry(parent *node, name string) fuse.DirEntry {
	return fuse.DirEntry{Name: name, Mode: fuse.S_IFDIR, Ino: keyOf(path.Join(parent.path, name)).inode()}
}

func (fs *filesystem) listInAtom(cancel <-chan struct{}, in *fuse.ReadIn, n *node) ([]fuse.DirEntry, fuse.Status) {
	l, status := fs.enter(cancel, &in.InHeader, n.top)
	if !status.Ok() {
		return nil, status
	}
	defer fs.endUse(l)
	prefix := (n.path + "/")[len(n.top.path)+1:]
	var entries []fuse.DirEntry
	for _, file := range l.Files() {
		rest, inside := strings.CutPrefix(file.Name, prefix)
		if name, _, deeper := strings.Cut(rest, "/"); inside && deeper {
			entries = append(entries, folderEntry(n, name))
		} else if inside {
			entries = append(entries, fuse.DirEntry{Name: name, Mode: fuse.S_IFREG, Ino: fileKey(l.id, file).inode()})
		}
	}
	return ordered(n, entries), fuse.OK
}

func (fs *filesystem) listShelf(cancel <-chan struct{}, in *fuse.ReadIn, n *node) ([]fuse.DirEntry, fuse.Status) {
	fs.mu.Lock()
	l := n.listing
	entries, asOf := l.entries, l.modified
	l.cached = true
	fs.age(n)
	fs.mu.Unlock()
	if in.Offset == 0 || entries == nil {
		ctx := newWaiter(cancel, in.Pid, 0)
		defer ctx.stop()
		catalog, class, _ := strings.Cut(strings.TrimPrefix(n.path, rootPath), "/")
		names, err := fs.source.List(ctx, catalog, class)
		if err != nil {
			return nil, errno(err)
		}
		entries = nil
		for _, name := range names {
			entries = append(entries, folderEntry(n, name))
		}
		entries = ordered(n, entries)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if len(entries) > 2 {
		fs.hollow.remove(n)
	}
	if l.entries = entries; in.Offset >= entries[len(entries)-1].Off {
		l.entries = nil
	}
	if !l.modified.Equal(asOf) {
		l.modified = time.Now() // this answer may be behind already, and must not outlast this reader
		fs.notifier.add(func() { fs.server.InodeNotify(n.id, -1, 0) })
	}
	return entries, fuse.OK
}

func (fs *filesystem) age(n *node) {
	if n.listing.aging {
		return
	}
	n.listing.aging = true
	id := n.id // and not the node, which the timer would keep in memory
	time.AfterFunc(listingLifetime, func() {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		if n := fs.nodes[id]; n != nil {
			n.listing.aging, n.listing.entries = false, nil
			fs.notifier.add(func() { fs.server.InodeNotify(id, 0, 0) })
		}
	})
}
