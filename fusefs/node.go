package fusefs

import (
	"crypto/sha256"
	"encoding/binary"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/kernel/fuseconn"
	"github.com/atomcache/atomcache/internal/kernel/nodetable"
)

// filesystem implements go-fuse's raw interface. Its tree API has no place for a
// placeholder or for a listing without a handle, and keeps its nodes in the heap.
type filesystem struct {
	fuse.RawFileSystem // answers ENOSYS
	source             Source
	keeper             Keeper   // nil unless other servers may come before or after this one
	keepAll            bool     // see Takeover
	secret             string   // see Takeover
	resolver           Resolver // nil if the source has no aliases
	owner              fuse.Owner
	kernel             *fuseconn.Session
	requests           atomic.Uint64
	// notifications is for DropName and its kin, which can wait for a lookup, so that no handler may call them.
	notifications queue
	keeping       queue // calls on the keeper that no request waits for
	probes        queue // see probeSuspects

	// mu guards the rest, and every node and version. It is never held while a request waits.
	// A method needs it held unless it handles a request, or its comment says otherwise.
	mu       sync.Mutex
	nodes    *nodetable.Table
	versions versionCache
	listings map[uint64]*listing // by node
	empty    emptyNodes
	aliases  aliases
	suspects []uint64  // nodes that the kernel may have forgotten; see suspect
	syncedAt time.Time // of the last Sync
}

var _ fuse.RawFileSystem = (*filesystem)(nil)

type (
	node = nodetable.Node
	key  = nodetable.Key
)

// The kinds of node, with the parent and the data that each has in the table.
// These values, the flags and the keys pass from server to server; see HandoverVersion.
const (
	rootKind      = iota // data: its path
	catalogKind          // parent: the root; data: its path
	classKind            // parent: a catalog; data: its path
	atomKind             // parent: a class; data: an encoded Version, which for a placeholder has no files
	subfolderKind        // parent: an atom's folder, however deep it lies in that; data: its path
	fileKind             // parent: the last atom's folder that it was found in; position: its index in the files
	aliasKind            // parent: a class; data: its path, a NUL, and its target, which a placeholder lacks
)

const (
	linkedFlag     nodetable.Flags = 1 << iota // the kernel probably has the atom's name
	listedFlag                                 // the kernel may have a copy of the folder's listing
	executableFlag                             // the file can be run
	keptFlag                                   // the keeper may have the atom's files
	outdatedFlag                               // the kernel is being told to drop the atom's name
	emptyFlag                                  // see emptyNodes
	suspectFlag                                // see probeSuspects
)

const rootPath = "."

func keyOf(path string) key {
	sum := sha256.Sum256([]byte(path))
	return key(sum[:len(key{})])
}

func fileKey(id atom.ID, file atom.File) key {
	return keyOf(id.String() + "/" + file.Name + "\x00" + string(file.Digest[:]))
}

// A folder can be in one parent only, so each version of an atom has subfolders of its own.
func subfolderKey(atomNode uint64, path string) key {
	return keyOf(path + "\x00" + strconv.FormatUint(atomNode, 10))
}

// inodeOf is the same on every mount, and fits a JavaScript number.
func inodeOf(k key) uint64 { return binary.BigEndian.Uint64(k[:])>>12 | 1<<52 }

// ref returns the node that a request names, or nil. The caller must unref it. It takes fs.mu itself.
func (fs *filesystem) ref(id uint64) *node {
	fs.requests.Add(1)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes.Get(id)
	if n != nil {
		fs.nodes.Ref(n)
	}
	return n
}

// unref takes fs.mu itself.
func (fs *filesystem) unref(n *node) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.nodes.Unref(n)
}

// pathOf returns the path of a folder or an alias, from the root.
func (fs *filesystem) pathOf(n *node) string {
	path, _, _ := strings.Cut(string(fs.nodes.Data(n)), "\x00")
	return path
}

// atomFolder returns the folder of the atom that n is, or is in.
func (fs *filesystem) atomFolder(n *node) *node {
	if n.Kind == atomKind {
		return n
	}
	return fs.nodes.Parent(n)
}

// isCurrent reports whether n is the node that a lookup of its name would find.
func (fs *filesystem) isCurrent(n *node) bool { return fs.nodes.Find(n.Key) == n }

func (fs *filesystem) Forget(id, lookups uint64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes.Get(id)
	if n == nil || n.Kind == rootKind {
		return
	}
	if lookups < n.Lookups {
		fs.suspect(n)
	}
	fs.nodes.Forget(n, lookups)
}

// freeing drops all that belongs to a node which the table is about to free.
func (fs *filesystem) freeing(n *node) {
	id := n.ID()
	fs.empty.remove(id)
	fs.forgetListing(id)
	switch n.Kind {
	case aliasKind:
		delete(fs.aliases.nodes, id)
	case atomKind:
		if n.Has(keptFlag) {
			kept := fs.version(n).Version
			fs.keeping.add(func() { fs.keeper.Discard(kept) })
		}
		fs.versions.remove(id)
	}
}

func (r request) uid() uint32 { return fuseconn.CallerUID(r.InHeader) }
