package fusefs

import (
	"crypto/sha256"
	"encoding/binary"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/atom"
)

// filesystem implements go-fuse's raw interface. Its tree API has no place for a
// placeholder or for a listing without a handle, and spends more memory on each node.
type filesystem struct {
	fuse.RawFileSystem // answers ENOSYS
	source             Source
	owner              fuse.Owner
	server             *fuse.Server
	requests           atomic.Uint64
	notifier           notifier

	mu       sync.Mutex // guards the rest, and every node and lease; never held while a request waits
	nodes    map[uint64]*node
	byKey    map[key]*node // the node that a lookup gives now
	lastID   uint64
	syncedAt time.Time // of the last Sync
	echoes   map[echo]fuse.Status
	hollow   hollowNodes
}

var _ fuse.RawFileSystem = (*filesystem)(nil)

type level uint8

const (
	rootLevel level = iota
	catalogLevel
	classLevel
	atomLevel
	subfolderLevel
	fileLevel
)

// key identifies what a node stands for.
type key [16]byte

// node is a file or folder that the kernel holds.
type node struct {
	id      uint64
	lookups uint64 // the kernel's count, which FORGET takes down
	key     key
	level   level
	file    int32  // a file's position in lease.Files()
	lease   *lease // of a file or an atom folder; nil for a placeholder
	*folder        // nil for a file
}

type folder struct {
	parent *node
	path   string // from the root
	top    *node  // the atom folder that this is, or is in

	grantedAt time.Time // an atom folder was last the answer to a lookup
	linked    bool      // and the kernel probably still has its name

	hollowOf *uint32  // the user that it counts against; see hollowNodes
	listing  *listing // above the atoms
}

// lease shares one Source.Open among nodes and requests.
type lease struct {
	Atom
	id    atom.ID
	users int
}

func keyOf(path string) key {
	sum := sha256.Sum256([]byte(path))
	return key(sum[:len(key{})])
}

func fileKey(id atom.ID, file atom.File) key {
	return keyOf(id.String() + "/" + file.Name + "\x00" + string(file.Digest[:]))
}

// A folder can be in one parent only, so each version of an atom has subfolders of its own.
func subfolderKey(top *node, path string) key {
	return keyOf(path + "\x00" + strconv.FormatUint(top.id, 10))
}

// inode is the same on every mount, and fits a JavaScript number.
func (k key) inode() uint64 { return binary.BigEndian.Uint64(k[:])>>12 | 1<<52 }

func (n *node) inode() uint64 {
	if n.level == subfolderLevel {
		return keyOf(n.path).inode()
	}
	return n.key.inode()
}

func (fs *filesystem) node(id uint64) *node {
	fs.requests.Add(1)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.nodes[id]
}

// add makes a node that takes over k. It is called with fs.mu held, as are the functions below.
func (fs *filesystem) add(k key, at level, f *folder) *node {
	fs.lastID++
	n := &node{id: fs.lastID, key: k, level: at, folder: f}
	if at < atomLevel {
		n.listing = &listing{modified: time.Now()}
	}
	fs.nodes[n.id], fs.byKey[k] = n, n
	return n
}

func (fs *filesystem) setLease(n *node, l *lease) {
	if l != nil {
		l.users++
	}
	if n.lease != nil {
		fs.dropLease(n.lease)
	}
	n.lease = l
}

func (fs *filesystem) dropLease(l *lease) {
	if l.users--; l.users == 0 {
		l.Release()
	}
}

func (fs *filesystem) endUse(l *lease) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.dropLease(l)
}

func (fs *filesystem) Forget(id, lookups uint64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes[id]
	if n == nil || n.level == rootLevel {
		return
	}
	if n.lookups -= min(lookups, n.lookups); n.lookups > 0 {
		return
	}
	delete(fs.nodes, id)
	if fs.byKey[n.key] == n {
		delete(fs.byKey, n.key)
	}
	fs.setLease(n, nil)
	if n.folder != nil {
		fs.hollow.remove(n)
	}
}
