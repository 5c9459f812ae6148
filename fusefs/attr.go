package fusefs

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

const (
	attrTimeout = 365 * 24 * time.Hour // attributes change only with a lookup or a notification
	blockSize   = 4096
	xattrPrefix = "user.atoms."
)

// describe fills in a node's attributes, and returns how long they hold. It is called with fs.mu held.
func (fs *filesystem) describe(n *node, attr *fuse.Attr) time.Duration {
	// One link tells find that the number of subfolders is unknown.
	*attr = fuse.Attr{Ino: n.inode(), Mode: fuse.S_IFDIR | 0o555, Nlink: 1, Size: blockSize, Owner: fs.owner, Blksize: blockSize}
	var modified time.Time
	switch {
	case n.level == fileLevel:
		attr.Mode, attr.Size = fuse.S_IFREG|0o444, uint64(n.lease.Files()[n.file].Size)
		modified = n.lease.CachedAt()
	case n.level < atomLevel:
		modified = n.listing.modified
	case n.top.lease == nil:
		return 0
	default:
		modified = n.top.lease.CachedAt()
	}
	attr.Blocks = (attr.Size + 511) / 512
	attr.SetTimes(&modified, &modified, &modified)
	return attrTimeout
}

func (fs *filesystem) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := fs.node(in.NodeId)
	if n == nil {
		return statusStale
	}
	fs.mu.Lock()
	placeholder := n.level == atomLevel && n.lease == nil
	fs.mu.Unlock()
	if placeholder {
		l, status := fs.enter(cancel, &in.InHeader, n)
		if !status.Ok() {
			return status
		}
		defer fs.endUse(l)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	out.SetTimeout(fs.describe(n, &out.Attr))
	return fuse.OK
}

func (fs *filesystem) attributes(cancel <-chan struct{}, in *fuse.InHeader) (map[string]string, fuse.Status) {
	n := fs.node(in.NodeId)
	if n == nil || n.level != atomLevel {
		return nil, fuse.OK
	}
	l, status := fs.enter(cancel, in, n)
	if !status.Ok() {
		return nil, status
	}
	defer fs.endUse(l)
	return l.Attributes(), fuse.OK
}

func (fs *filesystem) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if !strings.HasPrefix(name, "user.") {
		fs.requests.Add(1)
		return 0, statusUnsupported // after this answer, ls -l stops asking for labels and ACLs
	}
	attributes, status := fs.attributes(cancel, in)
	if !status.Ok() {
		return 0, status
	}
	value, ok := attributes[strings.TrimPrefix(name, xattrPrefix)]
	if !ok {
		return 0, fuse.ENOATTR
	}
	return fillXAttr(dest, value)
}

func (fs *filesystem) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	attributes, status := fs.attributes(cancel, in)
	if !status.Ok() {
		return 0, status
	}
	var names strings.Builder
	for _, name := range slices.Sorted(maps.Keys(attributes)) {
		names.WriteString(xattrPrefix + name + "\x00")
	}
	return fillXAttr(dest, names.String())
}

func fillXAttr(dest []byte, value string) (uint32, fuse.Status) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), fuse.OK
}

func (fs *filesystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	fs.requests.Add(1)
	space, err := fs.source.Space()
	*out = fuse.StatfsOut{
		Blocks: space.Total / blockSize, Bfree: space.Free / blockSize, Bavail: space.Available / blockSize,
		Bsize: blockSize, Frsize: blockSize, NameLen: 255,
	}
	return errno(err)
}
