package fusefs

import (
	"context"
	"path"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// notifier sends notifications in order, from a goroutine of its own. The kernel locks a folder
// to drop a name from it, so a handler that sent one could wait for itself.
type notifier struct {
	mu      sync.Mutex
	queue   []func()
	running bool
}

func (n *notifier) add(send func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.queue = append(n.queue, send); !n.running {
		n.running = true
		go n.run()
	}
}

func (n *notifier) run() {
	for {
		n.mu.Lock()
		batch := n.queue
		n.queue, n.running = nil, len(batch) > 0
		n.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		for _, send := range batch {
			send()
		}
	}
}

// Changed tells the mount that an atom arrived, was replaced or went. It does not block.
// Listings show the change at once; the kernel may serve an outdated version until Sync returns.
func (s *Server) Changed(id atom.ID) {
	fs := s.fs
	var listed []uint64
	fs.mu.Lock()
	for _, where := range []string{rootPath, id.Catalog, id.Catalog + "/" + id.Class} {
		if n := fs.byKey[keyOf(where)]; n != nil && n.listing.cached {
			n.listing.cached, n.listing.entries, n.listing.modified = false, nil, time.Now()
			listed = append(listed, n.id)
			fs.notifier.add(func() { fs.server.InodeNotify(n.id, 0, 0) }) // for those who hold it open, and rewind
		}
	}
	if top := fs.byKey[keyOf(id.String())]; top != nil && top.lease != nil && top.lease.Outdated() {
		fs.invalidateInside(top)
		fs.notifier.add(func() { fs.unlinkIf(top, func() bool { return top.lease != nil && top.lease.Outdated() }) })
	}
	fs.mu.Unlock()
	for _, node := range listed {
		fs.server.InodeNotify(node, -1, 0) // attributes only, which takes no lock in the kernel
	}
}

// Sync waits until the kernel has heard of every change so far.
func (s *Server) Sync(ctx context.Context) {
	s.fs.mu.Lock()
	s.fs.syncedAt = time.Now()
	s.fs.mu.Unlock()
	done := make(chan struct{})
	s.fs.notifier.add(func() { close(done) })
	select {
	case <-done:
	case <-ctx.Done():
	}
}

// unlinkIf has the kernel drop a folder's name. It looks again first, because dropping
// a name that has since been given anew would break getcwd for whoever went there.
func (fs *filesystem) unlinkIf(n *node, still func() bool) {
	fs.mu.Lock()
	drop, parent := fs.byKey[n.key] == n && still(), n.parent.id
	n.linked = n.linked && !drop
	fs.mu.Unlock()
	if drop {
		fs.server.EntryNotify(parent, path.Base(n.path))
	}
}

// invalidateInside drops the names and listings within an atom's folder, for the sake of
// those who stand in it. Pages stay: open files keep their bytes. It is called with fs.mu held.
func (fs *filesystem) invalidateInside(top *node) {
	children := map[uint64]map[string]bool{}
	for _, file := range top.lease.Files() {
		for where := top.path + "/" + file.Name; where != top.path; where = path.Dir(where) {
			parent := top
			if dir := path.Dir(where); dir != top.path {
				parent = fs.byKey[subfolderKey(top, dir)]
			}
			if parent == nil {
				continue
			} else if children[parent.id] == nil {
				children[parent.id] = map[string]bool{}
			}
			children[parent.id][path.Base(where)] = true
		}
	}
	fs.notifier.add(func() {
		for parent, names := range children {
			for name := range names {
				fs.server.EntryNotify(parent, name)
			}
			fs.server.InodeNotify(parent, 0, 0)
		}
	})
}
