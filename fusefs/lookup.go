package fusefs

import (
	"errors"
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

func (r request) caller() Caller { return Caller{UID: r.uid(), PID: r.Pid} }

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
		if parent.Kind == catalogKind && fs.empty.atLimit(r.uid()) {
			return fuse.EAGAIN
		}
		fields := node{Key: keyOf(where), Kind: parent.Kind + 1, Modified: time.Now().UnixNano()}
		if n = fs.nodes.Add(fields, parent, 0, []byte(where)); n.Kind == classKind {
			fs.addEmpty(n, r.uid())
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
// working directory or a descriptor. The caller must end its use of it. It takes fs.mu itself.
func (fs *filesystem) enter(r request, n *node) (*shared[Atom], fuse.Status) {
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

// lookupAtom remembers no failure. Some kernels repeat a failed revalidation as a lookup, and so have a failing source
// asked twice. But that repeat looks just like the thread's next call, which must not get an old error.
func (fs *filesystem) lookupAtom(r request, class *node, id atom.ID, out *fuse.EntryOut) fuse.Status {
	k, offered := keyOf(id.String()), fs.isOffered(id)
	fs.mu.Lock()
	n := fs.nodes.Find(k)
	timeout := lookupTimeout
	if n != nil && n.Lookups > 0 && n.Has(linkedFlag) && !fs.version(n).isPlaceholder() {
		timeout = 0 // the kernel takes no lock to ask about a name that it holds
	} else if offered && !fs.empty.atLimit(r.uid()) {
		defer fs.mu.Unlock()
		return fs.grantPlaceholder(r, class, id, out)
	}
	fs.mu.Unlock()

	opened, err := fs.open(r, id, timeout)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if errors.Is(err, errSlow) {
		return fs.grantPlaceholder(r, class, id, out)
	}
	n = fs.nodes.Find(k)
	if err != nil {
		if n != nil && !errors.Is(err, errKilled) {
			n.Set(linkedFlag, false) // the kernel may drop the name, and then locks the class for the next lookup
		}
		return errno(err)
	}
	if n == nil || !fs.canHold(n, opened) {
		n = fs.addAtom(class, Version{ID: id, Files: opened.Files()})
	}
	n.Set(linkedFlag, true)
	fs.bind(n, opened)
	fs.version(n).grantedAt = time.Now()
	return fs.grant(n, opened.ValidFor(), out)
}

// isOffered needs no lock.
func (fs *filesystem) isOffered(id atom.ID) bool {
	browser, ok := fs.source.(Browser)
	return ok && browser.Offers(id)
}

// isOnlyListed reports whether n is a placeholder that may stay one until someone looks inside. It takes fs.mu itself.
func (fs *filesystem) isOnlyListed(n *node) bool {
	fs.mu.Lock()
	var id atom.ID
	if n.Kind == atomKind && fs.isPlaceholder(n) {
		id = fs.peekVersion(n).ID
	}
	fs.mu.Unlock()
	return id != atom.ID{} && fs.isOffered(id)
}

// lookupUnlisted has the kernel drop the folder's name after a while. No call to Changed would, and the source must keep
// the folder's files for as long as the kernel holds it.
func (fs *filesystem) lookupUnlisted(r request, class *node, id atom.ID, out *fuse.EntryOut) fuse.Status {
	status := fs.lookupAtom(r, class, id, out)
	if nodeID := out.NodeId; status.Ok() {
		time.AfterFunc(nameTimeout, func() {
			fs.notifications.add(func() { fs.dropNameIf(nodeID, func(n *node) bool { return n.Has(linkedFlag) }) })
		})
	}
	return status
}

// canHold reports whether the content under a folder's node would stay the same if it stood for opened.
func (fs *filesystem) canHold(folder *node, opened Atom) bool {
	v := fs.version(folder)
	return v.isPlaceholder() || slices.Equal(v.Files, opened.Files())
}

func (fs *filesystem) grantPlaceholder(r request, class *node, id atom.ID, out *fuse.EntryOut) fuse.Status {
	n := fs.nodes.Find(keyOf(id.String()))
	// A folder that has lost its name is no answer, since the atom that is on its way may differ from it.
	if n == nil || (!n.Has(linkedFlag) && !fs.version(n).isPlaceholder()) {
		if fs.empty.atLimit(r.uid()) {
			return fuse.EAGAIN // to wait here would keep the class locked for every other user
		}
		n = fs.addAtom(class, Version{ID: id})
		n.Modified = class.Modified
		fs.addEmpty(n, r.uid())
	}
	n.Set(linkedFlag, true)
	return fs.grant(n, 0, out)
}

// addAtom makes a folder that takes the place of any that the ID has.
func (fs *filesystem) addAtom(class *node, v Version) *node {
	k := keyOf(v.ID.String())
	if old := fs.nodes.Find(k); old != nil {
		fs.dropNamesInside(old)
	}
	return fs.nodes.Add(node{Key: k, Kind: atomKind}, class, 0, v.encode())
}

// open asks the source for an atom, for at most timeout unless that is 0. It needs no lock.
func (fs *filesystem) open(r request, id atom.ID, timeout time.Duration) (Atom, error) {
	ctx := newWaitContext(r.interrupt, r.Pid, timeout)
	defer ctx.stop()
	opened, err := fs.source.Open(ctx, id, r.caller())
	if err != nil {
		return nil, err
	}
	if err := fs.awaitIfAtRisk(ctx, opened); err != nil {
		opened.Release()
		return nil, err
	}
	return opened, nil
}

// bind makes opened the atom of a folder that is a placeholder, or has the same files.
func (fs *filesystem) bind(folder *node, opened Atom) {
	v := fs.version(folder)
	wasPlaceholder := v.isPlaceholder()
	v.opened.end()
	v.reopened.end()
	v.Files, v.opened, v.reopened = opened.Files(), newShared(opened), nil
	folder.Modified = opened.CachedAt().UnixNano()
	folder.Set(outdatedFlag, false)
	if wasPlaceholder {
		fs.nodes.SetData(folder, v.encode())
	}
	fs.markFilled(folder)
	fs.markFilled(fs.nodes.Parent(folder))
	fs.keepAtOnce(folder, v)
}
