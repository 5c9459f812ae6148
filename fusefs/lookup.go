package fusefs

import (
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/atom"
)

const (
	// lookupTimeout is how long a lookup holds the kernel's locks before it gives a placeholder.
	lookupTimeout = 300 * time.Millisecond
	// gracePeriod lets a caller finish its path in the version that it was just given.
	gracePeriod = time.Second
	nameTimeout = time.Minute
	// jiffy is the most that the kernel rounds a timeout up by.
	jiffy = 10 * time.Millisecond
)

func (fs *filesystem) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	parent := fs.ref(in.NodeId)
	if parent == nil {
		return statusStale
	}
	defer fs.unref(parent)
	r := request{cancel, in}
	switch parent.Kind {
	case atomKind, subfolderKind:
		return fs.lookupInAtom(r, parent, name, out)
	case classKind:
		where := fs.childPath(parent, name)
		if id, err := atom.ParseID(where); err == nil {
			return fs.lookupAtom(r, parent, id, out)
		}
		if unlisted, ok := fs.source.(Unlisted); ok {
			if id, ok := unlisted.ParseUnlisted(where); ok {
				return fs.lookupUnlisted(r, parent, id, out)
			}
		}
		if alias, ok := atom.ParseAlias(where); ok && fs.resolver != nil {
			return fs.lookupAlias(r, parent, alias, out)
		}
	case rootKind, catalogKind:
		if atom.ValidName(name) {
			return fs.lookupCatalogOrClass(r, parent, name, out)
		}
	}
	out.SetEntryTimeout(nameTimeout) // without a node, this caches the absence
	return fuse.OK
}

// request is what a handler knows of its caller.
type request struct {
	interrupt <-chan struct{}
	*fuse.InHeader
}

func (r request) caller() Caller { return Caller{UID: r.Uid, PID: r.Pid} }

// childPath takes fs.mu itself.
func (fs *filesystem) childPath(parent *node, name string) string {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return path.Join(fs.pathOf(parent), name)
}

func (fs *filesystem) lookupCatalogOrClass(r request, parent *node, name string, out *fuse.EntryOut) fuse.Status {
	if parent.Kind == rootKind && !fs.source.HasCatalog(name) {
		return fuse.ENOENT
	}
	where := fs.childPath(parent, name)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes.Find(keyOf(where))
	if n == nil {
		if parent.Kind == catalogKind && fs.empty.atLimit(r.Uid) {
			return fuse.EAGAIN
		}
		fields := node{Key: keyOf(where), Kind: parent.Kind + 1, Modified: time.Now().UnixNano()}
		if n = fs.nodes.Add(fields, parent, 0, []byte(where)); n.Kind == classKind {
			fs.addEmpty(n, r.Uid)
		}
	}
	return fs.grant(n, nameTimeout, out)
}

// grant answers a lookup with n, which the kernel may then use for timeout without asking.
func (fs *filesystem) grant(n *node, timeout time.Duration, out *fuse.EntryOut) fuse.Status {
	n.Lookups++
	n.Set(suspectFlag, false)
	extendValidity(n, timeout)
	out.NodeId = n.ID()
	out.SetEntryTimeout(max(timeout-jiffy, 0))
	out.SetAttrTimeout(fs.describe(n, &out.Attr))
	return fuse.OK
}

func (fs *filesystem) lookupInAtom(r request, parent *node, name string, out *fuse.EntryOut) fuse.Status {
	opened, status := fs.enter(r, parent)
	if !status.Ok() {
		return status
	}
	where, files := fs.childPath(parent, name), opened.value.Files()
	inner := pathInAtom(where)
	index, isFile := atom.FindFile(files, inner)
	programs, knowsPrograms := opened.value.(Programs)
	executable := isFile && knowsPrograms && programs.Executable(files[index])

	fs.mu.Lock()
	defer fs.mu.Unlock()
	defer opened.end()
	folder, timeout := fs.atomFolder(parent), opened.value.ValidFor()
	if !fs.isCurrent(folder) {
		timeout = 0 // Changed reaches only the current folder, so nothing may be cached in another
	}
	extendValidity(folder, timeout)
	switch {
	case isFile:
		return fs.grant(fs.fileNode(folder, index, executable), timeout, out)
	case hasFolder(files, inner):
		k := subfolderKey(folder.ID(), where)
		n := fs.nodes.Find(k)
		if n == nil {
			n = fs.nodes.Add(node{Key: k, Kind: subfolderKind}, folder, 0, []byte(where))
		}
		return fs.grant(n, timeout, out)
	}
	out.SetEntryTimeout(timeout)
	return fuse.OK
}

// fileNode gives a file that is the same in two versions one node, so that it keeps its inode and its cached pages.
func (fs *filesystem) fileNode(folder *node, index int, executable bool) *node {
	v := fs.version(folder)
	fields := node{Key: fileKey(v.ID, v.Files[index]), Kind: fileKind}
	if n := fs.nodes.Find(fields.Key); n != nil {
		fs.nodes.Move(n, folder, index)
		return n
	}
	fields.Set(executableFlag, executable)
	return fs.nodes.Add(fields, folder, index, nil)
}

// pathInAtom drops the catalog, the class and the atom from a path. It returns "" for the atom's own folder.
func pathInAtom(where string) string {
	if parts := strings.SplitN(where, "/", 4); len(parts) == 4 {
		return parts[3]
	}
	return ""
}

func hasFolder(files []atom.File, name string) bool {
	next, _ := atom.FindFile(files, name+"/")
	return next < len(files) && strings.HasPrefix(files[next].Name, name+"/")
}

// enter returns the atom for a request on one of its folders, which may have been reached long ago, as a
// working directory or a descriptor. The caller must end the lease. It takes fs.mu itself.
func (fs *filesystem) enter(r request, n *node) (*lease[Atom], fuse.Status) {
	fs.mu.Lock()
	folder := fs.atomFolder(n)
	v := fs.version(folder)
	if v.opened != nil && (v.opened.value.ValidFor() > 0 || fs.inGracePeriod(v)) {
		defer fs.mu.Unlock()
		return v.opened.use(), fuse.OK
	}
	fs.mu.Unlock()
	opened, err := fs.open(r, v.ID, 0)
	if err != nil {
		return nil, errno(err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	v = fs.version(folder)
	if v.isPlaceholder() {
		v.grantedAt = time.Now()
	} else if !slices.Equal(v.Files, opened.Files()) {
		opened.Release()
		return nil, statusStale // the kernel walks the path again, if there is one
	}
	fs.bind(folder, opened)
	return v.opened.use(), fuse.OK
}

func (fs *filesystem) inGracePeriod(v *version) bool {
	if time.Since(v.grantedAt) >= gracePeriod || v.opened.value.Withdrawn() {
		return false
	}
	// Once Sync has returned, nobody may get a version that was replaced before it.
	return v.grantedAt.After(fs.syncedAt) || !v.opened.value.Outdated()
}
