package fusefs

import (
	"context"
	"path"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// Changed tells the mount that an atom arrived, was replaced or went. It does not block.
// Listings show the change at once; the kernel may serve an outdated version until Sync returns.
func (s *Server) Changed(id atom.ID) {
	fs := s.filesystem()
	if fs == nil {
		return
	}
	var listed []uint64
	fs.mu.Lock()
	for _, where := range []string{rootPath, id.Catalog, id.Catalog + "/" + id.Class} {
		if n := fs.nodes.Find(keyOf(where)); n != nil && n.Has(listedFlag) {
			fs.outdateListing(n)
			listed = append(listed, n.ID())
		}
	}
	if folder := fs.nodes.Find(keyOf(id.String())); folder != nil && fs.peekVersion(folder).isOutdated() {
		fs.dropAtom(folder)
	}
	fs.expireAliases(func(a atom.Alias) bool { return a.Slug == id.Slug && a.Class == id.Class && a.Catalog == id.Catalog })
	fs.mu.Unlock()
	for _, nodeID := range listed {
		fs.kernel.InvalidateAttributes(nodeID) // this takes no lock in the kernel
	}
}

// Sync waits until the kernel has heard of every change so far. Aliases are resolved again after it.
func (s *Server) Sync(ctx context.Context) {
	fs := s.filesystem()
	if fs == nil {
		return
	}
	fs.mu.Lock()
	fs.syncedAt = time.Now()
	fs.expireAliases(func(atom.Alias) bool { return true })
	fs.mu.Unlock()
	done := make(chan struct{})
	fs.notifications.add(func() {
		fs.kernel.Flush()
		close(done)
	})
	select {
	case <-done:
	case <-ctx.Done():
	}
}

// dropAtom has the kernel drop an outdated atom's name, and all that it has cached in its folders.
func (fs *filesystem) dropAtom(folder *node) {
	id := folder.ID()
	folder.Set(outdatedFlag, true)
	fs.dropNamesInside(folder)
	fs.notifications.add(func() {
		fs.dropNameIf(id, func(folder *node) bool { return fs.peekVersion(folder).isOutdated() })
	})
}

// dropNameIf has the kernel drop a node's name if that is still called for, since dropping a name that has been
// given anew meanwhile would break getcwd for whoever went there. It takes fs.mu itself.
func (fs *filesystem) dropNameIf(id uint64, calledFor func(*node) bool) {
	fs.mu.Lock()
	n := fs.nodes.Get(id)
	if n == nil || !fs.isCurrent(n) || !calledFor(n) {
		fs.mu.Unlock()
		return
	}
	n.Set(linkedFlag, false)
	name := fs.nameOf(n)
	fs.mu.Unlock()
	fs.kernel.DropName(name.folder, name.name)
	fs.kernel.Flush() // so that the next check is not made long before its notification arrives
}

// dirEntry is a name that the kernel may have cached.
type dirEntry struct {
	folder uint64
	name   string
}

// nameOf is for a catalog, a class, an atom's folder or an alias.
func (fs *filesystem) nameOf(n *node) dirEntry {
	return dirEntry{fs.nodes.Parent(n).ID(), path.Base(fs.pathOf(n))}
}

// dropNamesInside drops the names and listings within an atom's folder, for the sake of
// those who stand in it. Pages stay: open files keep their bytes.
func (fs *filesystem) dropNamesInside(folder *node) {
	names := fs.namesInside(fs.peekVersion(folder).Version)
	fs.notifications.add(func() {
		folders := map[uint64]bool{}
		for entry := range names {
			fs.kernel.DropName(entry.folder, entry.name)
			folders[entry.folder] = true
		}
		for id := range folders {
			fs.kernel.InvalidateListing(id)
		}
	})
}

// namesInside returns every name of the version that lies in a folder which the kernel holds.
func (fs *filesystem) namesInside(v Version) map[dirEntry]bool {
	names := map[dirEntry]bool{}
	for _, file := range v.Files {
		for where := file.Name; where != "."; where = path.Dir(where) {
			dir := path.Dir(where)
			if dir == "." {
				names[dirEntry{v.Node, where}] = true
			} else if subfolder := fs.nodes.Find(subfolderKey(v.Node, v.ID.String()+"/"+dir)); subfolder != nil {
				names[dirEntry{subfolder.ID(), path.Base(where)}] = true
			}
		}
	}
	return names
}

// queue runs functions in order, on a goroutine of its own. Adding one never blocks.
type queue struct {
	mu      sync.Mutex
	waiting []func()
	running bool
}

func (q *queue) add(work func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = append(q.waiting, work)
	if !q.running {
		q.running = true
		go q.run()
	}
}

func (q *queue) run() {
	for {
		q.mu.Lock()
		batch := q.waiting
		q.waiting, q.running = nil, len(batch) > 0
		q.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		for _, work := range batch {
			work()
		}
	}
}
