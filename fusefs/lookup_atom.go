package fusefs

import (
	"errors"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/atom"
)

// lookupAtom remembers no failure. Some kernels repeat a failed revalidation as a lookup, and so have a failing source
// asked twice. But that repeat looks just like the thread's next call, which must not get an old error.
func (fs *filesystem) lookupAtom(r request, class *node, id atom.ID, out *fuse.EntryOut) fuse.Status {
	k := keyOf(id.String())
	fs.mu.Lock()
	n := fs.nodes.Find(k)
	timeout := lookupTimeout
	if n != nil && n.Lookups > 0 && n.Has(linkedFlag) && !fs.version(n).isPlaceholder() {
		timeout = 0 // the kernel takes no lock to ask about a name that it holds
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
		if fs.empty.atLimit(r.Uid) {
			return fuse.EAGAIN // to wait here would keep the class locked for every other user
		}
		n = fs.addAtom(class, Version{ID: id})
		fs.addEmpty(n, r.Uid)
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
	v.Files, v.opened, v.reopened = opened.Files(), newLease(opened), nil
	folder.Modified = opened.CachedAt().UnixNano()
	folder.Set(outdatedFlag, false)
	if wasPlaceholder {
		fs.nodes.SetData(folder, v.encode())
	}
	fs.markFilled(folder)
	fs.markFilled(fs.nodes.Parent(folder))
	fs.keepIfMutable(folder, v)
}
