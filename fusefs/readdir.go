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

// listing is a folder whose listing the kernel may have cached. That cache has no timeout, so a timer ends it.
type listing struct {
	expires time.Time
	timer   *time.Timer
	entries []fuse.DirEntry // of a folder above the atoms, while a reader is partway through
}

// ReadDir has no handle to keep a position in. Entries are in order of inode, which is
// also their offset, so a reader neither skips nor repeats one when others come and go.
func (fs *filesystem) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	n := fs.ref(in.NodeId)
	if n == nil {
		return statusStale
	}
	defer fs.unref(n)
	list := fs.listAboveAtoms
	if n.Kind == atomKind || n.Kind == subfolderKind {
		list = fs.listInAtom
	}
	entries, status := list(request{cancel, &in.InHeader}, n, in.Offset)
	next, _ := slices.BinarySearchFunc(entries, in.Offset+1, func(entry fuse.DirEntry, offset uint64) int {
		return cmp.Compare(entry.Off, offset)
	})
	for next < len(entries) && out.AddDirEntry(entries[next]) {
		next++
	}
	return status
}

func ordered(dir string, entries []fuse.DirEntry) []fuse.DirEntry {
	for i := range entries {
		entries[i].Off = entries[i].Ino
	}
	entries = append(entries,
		fuse.DirEntry{Name: ".", Mode: fuse.S_IFDIR, Ino: inodeOf(keyOf(dir)), Off: 1},
		fuse.DirEntry{Name: "..", Mode: fuse.S_IFDIR, Ino: inodeOf(keyOf(path.Dir(dir))), Off: 2})
	slices.SortFunc(entries, func(a, b fuse.DirEntry) int { return cmp.Compare(a.Off, b.Off) })
	return slices.Compact(entries)
}

func folderEntry(dir, name string) fuse.DirEntry {
	return fuse.DirEntry{Name: name, Mode: fuse.S_IFDIR, Ino: inodeOf(keyOf(path.Join(dir, name)))}
}

// listInAtom gives the names of the folder's own version, also if the atom has been replaced since the folder was
// opened. Only the start of a listing can be refused. It takes fs.mu itself.
func (fs *filesystem) listInAtom(r request, n *node, offset uint64) ([]fuse.DirEntry, fuse.Status) {
	if offset == 0 {
		opened, status := fs.enter(r, n)
		if status == fuse.ENOENT { // The C library would take that for an empty folder.
			return nil, statusStale
		} else if !status.Ok() && status != statusStale {
			return nil, status
		}
		defer opened.end()
	}
	fs.mu.Lock()
	folder, dir := fs.atomFolder(n), fs.pathOf(n)
	v, validFor := fs.version(folder), time.Duration(0)
	if v.opened != nil && fs.isCurrent(folder) {
		validFor = v.opened.value.ValidFor()
	}
	fs.noteListing(n, validFor)
	id, files := v.ID, v.Files
	fs.mu.Unlock()

	prefix := pathInAtom(dir + "/")
	var entries []fuse.DirEntry
	for _, file := range files {
		rest, inside := strings.CutPrefix(file.Name, prefix)
		if name, _, deeper := strings.Cut(rest, "/"); inside && deeper {
			entries = append(entries, folderEntry(dir, name))
		} else if inside {
			entries = append(entries, fuse.DirEntry{Name: name, Mode: fuse.S_IFREG, Ino: inodeOf(fileKey(id, file))})
		}
	}
	return ordered(dir, entries), fuse.OK
}

// listAboveAtoms lists the root, a catalog or a class. It takes fs.mu itself.
func (fs *filesystem) listAboveAtoms(r request, n *node, offset uint64) ([]fuse.DirEntry, fuse.Status) {
	fs.mu.Lock()
	dir, entries, asOf := fs.pathOf(n), fs.noteListing(n, listingLifetime).entries, n.Modified
	fs.mu.Unlock()
	if offset == 0 || entries == nil {
		ctx := newWaitContext(r.interrupt, r.Pid, 0)
		defer ctx.stop()
		catalog, class, _ := strings.Cut(strings.TrimPrefix(dir, rootPath), "/")
		names, err := fs.source.List(ctx, catalog, class)
		if err != nil {
			return nil, errno(err)
		}
		entries = nil
		for _, name := range names {
			entries = append(entries, folderEntry(dir, name))
		}
		entries = ordered(dir, entries)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if len(entries) > 2 {
		fs.markFilled(n)
	}
	listed := fs.noteListing(n, listingLifetime)
	listed.entries = entries
	if atEnd := offset >= entries[len(entries)-1].Off; atEnd {
		listed.entries = nil
	}
	if n.Modified != asOf {
		// An atom came or went meanwhile. This answer may lack that, so only its own reader may use it.
		n.Modified = time.Now().UnixNano()
		id := n.ID()
		fs.notifications.add(func() { fs.kernel.InvalidateAttributes(id) })
	}
	return entries, fuse.OK
}

// noteListing sees to it that the kernel keeps a folder's listing for at most validFor.
func (fs *filesystem) noteListing(n *node, validFor time.Duration) *listing {
	n.Set(listedFlag, true)
	id, expires := n.ID(), time.Now().Add(validFor)
	listed := fs.listings[id]
	if listed == nil {
		listed = &listing{expires: expires, timer: time.AfterFunc(validFor, func() { fs.expireListing(id) })}
		fs.listings[id] = listed
	} else if expires.Before(listed.expires) {
		listed.expires = expires
		listed.timer.Reset(validFor)
	}
	return listed
}

// expireListing takes fs.mu itself.
func (fs *filesystem) expireListing(id uint64) {
	fs.mu.Lock()
	fs.forgetListing(id)
	fs.mu.Unlock()
	fs.kernel.InvalidateListing(id)
}

func (fs *filesystem) forgetListing(id uint64) {
	if listed := fs.listings[id]; listed != nil {
		listed.timer.Stop()
		delete(fs.listings, id)
	}
}

// outdateListing is for a folder above the atoms. The kernel drops its copy when it sees the new time.
func (fs *filesystem) outdateListing(n *node) {
	id := n.ID()
	n.Modified = time.Now().UnixNano()
	n.Set(listedFlag, false)
	if listed := fs.listings[id]; listed != nil {
		listed.entries = nil
	}
	fs.notifications.add(func() { fs.kernel.InvalidateListing(id) }) // for those who hold it open, and rewind
}
