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
	// patience is how long a lookup holds the kernel's locks before it gives a placeholder.
	patience = 300 * time.Millisecond
	// grace lets a caller finish its path in the version that it was just given.
	grace       = time.Second
	nameTimeout = time.Minute
	// jiffy is the most that the kernel rounds a timeout up by.
	jiffy = 10 * time.Millisecond
)

// echo is a lookup that the kernel is about to repeat: when it asks whether a name that it
// holds is still good and gets an error, it asks again at once. One fetch does for both.
type echo struct {
	key key
	pid uint32
}

func (fs *filesystem) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	parent := fs.node(in.NodeId)
	switch {
	case parent == nil || parent.level == fileLevel:
		return statusStale
	case parent.level >= atomLevel:
		return fs.lookupInAtom(cancel, in, parent, name, out)
	case parent.level == classLevel:
		if id, err := atom.ParseID(parent.path + "/" + name); err == nil {
			return fs.lookupAtom(cancel, in, parent, id, out)
		}
	case atom.ValidName(name):
		return fs.lookupShelf(in, parent, name, out)
	}
	out.SetEntryTimeout(nameTimeout) // without a node, this caches the absence
	return fuse.OK
}

// lookupShelf looks up a catalog or a class.
func (fs *filesystem) lookupShelf(in *fuse.InHeader, parent *node, name string, out *fuse.EntryOut) fuse.Status {
	if parent.level == rootLevel && !fs.source.HasCatalog(name) {
		return fuse.ENOENT
	}
	where := path.Join(parent.path, name)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.byKey[keyOf(where)]
	if n == nil {
		if parent.level == catalogLevel && fs.hollow.full(in.Uid) {
			return fuse.EAGAIN
		}
		if n = fs.add(keyOf(where), parent.level+1, &folder{path: where}); n.level == classLevel {
			fs.addHollow(n, in.Uid)
		}
	}
	n.parent = parent
	return fs.grant(n, nameTimeout, out)
}

func (fs *filesystem) lookupAtom(cancel <-chan struct{}, in *fuse.InHeader, class *node, id atom.ID, out *fuse.EntryOut) fuse.Status {
	k, wait := keyOf(id.String()), patience
	fs.mu.Lock()
	n := fs.byKey[k]
	revalidating := n != nil && n.linked
	if (revalidating && n.lease != nil) || fs.hollow.full(in.Uid) {
		wait = 0 // the kernel asks about a name that it holds without taking a lock
	}
	status, repeated := fs.echoes[echo{k, in.Pid}]
	delete(fs.echoes, echo{k, in.Pid})
	fs.mu.Unlock()
	if repeated {
		return status
	}

	opened, err := fs.open(cancel, in, id, wait)

	fs.mu.Lock()
	defer fs.mu.Unlock()
	n = fs.byKey[k]
	slow := errors.Is(err, errImpatient)
	if err != nil && !slow {
		if status = errno(err); revalidating && status != fuse.EINTR {
			fs.expectEcho(echo{k, in.Pid}, status, n)
		}
		return status
	}
	// A folder that someone still holds is the answer only if it is known to be the same.
	if n != nil && n.lease != nil && ((slow && !n.linked) || (!slow && !slices.Equal(n.lease.Files(), opened.Files()))) {
		fs.invalidateInside(n)
		n = nil
	}
	if n == nil {
		n = fs.add(k, atomLevel, &folder{path: id.String()})
		if n.top = n; slow {
			fs.addHollow(n, in.Uid)
		}
	}
	n.parent, n.linked = class, true
	if slow {
		return fs.grant(n, 0, out)
	}
	fs.bind(n, id, opened)
	n.grantedAt = time.Now()
	return fs.grant(n, opened.ValidFor(), out)
}

func (fs *filesystem) open(cancel <-chan struct{}, in *fuse.InHeader, id atom.ID, wait time.Duration) (Atom, error) {
	ctx := newWaiter(cancel, in.Pid, wait)
	defer ctx.stop()
	return fs.source.Open(ctx, id, Caller{UID: in.Uid, PID: in.Pid})
}

func (fs *filesystem) bind(top *node, id atom.ID, opened Atom) {
	fs.setLease(top, &lease{Atom: opened, id: id})
	fs.hollow.remove(top)
	fs.hollow.remove(top.parent)
}

func (fs *filesystem) expectEcho(e echo, status fuse.Status, n *node) {
	if n != nil {
		n.linked = false
	}
	fs.echoes[e] = status
	time.AfterFunc(patience, func() {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		delete(fs.echoes, e)
	})
}

func (fs *filesystem) grant(n *node, timeout time.Duration, out *fuse.EntryOut) fuse.Status {
	n.lookups++
	out.NodeId = n.id
	out.SetEntryTimeout(max(timeout-jiffy, 0))
	out.SetAttrTimeout(fs.describe(n, &out.Attr))
	return fuse.OK
}

// enter returns the atom for a request within its folder, which may have been reached long ago,
// as a working directory or a descriptor. The caller must endUse the lease.
func (fs *filesystem) enter(cancel <-chan struct{}, in *fuse.InHeader, top *node) (*lease, fuse.Status) {
	fs.mu.Lock()
	if l := top.lease; l != nil && (l.ValidFor() > 0 || fs.inGrace(top)) {
		l.users++
		fs.mu.Unlock()
		return l, fuse.OK
	}
	fs.mu.Unlock()
	id, _ := atom.ParseID(top.path) // it came from an ID
	opened, err := fs.open(cancel, in, id, 0)
	if err != nil {
		return nil, errno(err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if top.lookups == 0 || (top.lease != nil && !slices.Equal(top.lease.Files(), opened.Files())) {
		opened.Release()
		return nil, statusStale // the kernel walks the path again, if there is one
	}
	if top.lease == nil {
		top.grantedAt = time.Now()
	}
	fs.bind(top, id, opened)
	top.lease.users++
	return top.lease, fuse.OK
}

func (fs *filesystem) inGrace(top *node) bool {
	return time.Since(top.grantedAt) < grace && !top.lease.Withdrawn() && (top.grantedAt.After(fs.syncedAt) || !top.lease.Outdated())
}

func (fs *filesystem) lookupInAtom(cancel <-chan struct{}, in *fuse.InHeader, parent *node, name string, out *fuse.EntryOut) fuse.Status {
	top := parent.top
	l, status := fs.enter(cancel, in, top)
	if !status.Ok() {
		return status
	}
	where := parent.path + "/" + name
	inner, files := where[len(top.path)+1:], l.Files()
	fs.mu.Lock()
	defer fs.mu.Unlock()
	defer fs.dropLease(l)
	timeout := l.ValidFor()
	if fs.byKey[top.key] != top {
		timeout = 0 // Changed would not find this folder
	}
	if i, isFile := atom.FindFile(files, inner); isFile {
		n := fs.byKey[fileKey(l.id, files[i])]
		if n == nil {
			n = fs.add(fileKey(l.id, files[i]), fileLevel, nil)
		}
		fs.setLease(n, l)
		n.file = int32(i)
		return fs.grant(n, timeout, out)
	}
	if i, _ := atom.FindFile(files, inner+"/"); i < len(files) && strings.HasPrefix(files[i].Name, inner+"/") {
		n := fs.byKey[subfolderKey(top, where)]
		if n == nil {
			n = fs.add(subfolderKey(top, where), subfolderLevel, &folder{path: where, top: top})
		}
		n.parent = parent
		return fs.grant(n, timeout, out)
	}
	out.SetEntryTimeout(timeout)
	return fuse.OK
}
