package fusefs

import (
	"cmp"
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

// describe fills in a node's attributes, and returns how long they hold.
func (fs *filesystem) describe(n *node, attr *fuse.Attr) time.Duration {
	// Folders are writable for their owner, so that a copy of one can be deleted. The mount itself is read-only.
	// One link tells find that the number of subfolders is unknown.
	*attr = fuse.Attr{
		Ino: fs.inode(n), Mode: fuse.S_IFDIR | 0o755, Nlink: 1, Size: blockSize, Owner: fs.owner, Blksize: blockSize,
	}
	modified := time.Unix(0, n.Modified)
	switch n.Kind {
	case fileKind:
		folder := fs.atomFolder(n)
		modified = time.Unix(0, folder.Modified)
		attr.Mode, attr.Size = fuse.S_IFREG|0o444, uint64(fs.version(folder).Files[n.Position()].Size)
		if n.Has(executableFlag) {
			attr.Mode |= 0o111
		}
	case subfolderKind:
		modified = time.Unix(0, fs.atomFolder(n).Modified)
	case aliasKind:
		attr.Mode, attr.Size = fuse.S_IFLNK|0o777, uint64(cmp.Or(len(fs.targetOf(n)), maxNameSize))
	}
	attr.Blocks = (attr.Size + 511) / 512
	attr.SetTimes(&modified, &modified, &modified)
	if fs.isPlaceholder(n) {
		return 0
	}
	return attrTimeout
}

func (fs *filesystem) inode(n *node) uint64 {
	if n.Kind == subfolderKind {
		return inodeOf(keyOf(fs.pathOf(n)))
	}
	return inodeOf(n.Key)
}

func (fs *filesystem) isPlaceholder(n *node) bool {
	return (n.Kind == atomKind && fs.peekVersion(n).isPlaceholder()) || (n.Kind == aliasKind && fs.targetOf(n) == "")
}

func (fs *filesystem) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := fs.ref(in.NodeId)
	if n == nil {
		return statusStale
	}
	defer fs.unref(n)
	fs.mu.Lock()
	placeholder := fs.isPlaceholder(n)
	fs.mu.Unlock()
	if placeholder && !fs.isOnlyListed(n) {
		if status := fs.fillPlaceholder(request{cancel, &in.InHeader}, n); !status.Ok() {
			return status
		}
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	out.SetTimeout(fs.describe(n, &out.Attr))
	return fuse.OK
}

// fillPlaceholder waits for the atom, or for the alias's target. It takes fs.mu itself.
func (fs *filesystem) fillPlaceholder(r request, n *node) fuse.Status {
	if n.Kind == aliasKind {
		_, status := fs.awaitTarget(r, n)
		return status
	}
	opened, status := fs.enter(r, n)
	opened.end()
	return status
}

// attributes fetches an atom that is only listed if they are wanted by name. It takes fs.mu itself.
func (fs *filesystem) attributes(cancel <-chan struct{}, in *fuse.InHeader, byName bool) (map[string]string, fuse.Status) {
	n := fs.ref(in.NodeId)
	if n == nil {
		return nil, fuse.OK
	}
	defer fs.unref(n)
	if n.Kind != atomKind || (!byName && fs.isOnlyListed(n)) {
		return nil, fuse.OK
	}
	opened, status := fs.enter(request{cancel, in}, n)
	if !status.Ok() {
		return nil, status
	}
	defer opened.end()
	return opened.value.Attributes(), fuse.OK
}

func (fs *filesystem) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if !strings.HasPrefix(name, "user.") {
		fs.requests.Add(1)
		return 0, statusUnsupported // after this answer, ls -l stops asking for labels and ACLs
	}
	if name == SecretAttribute && in.NodeId == fuse.FUSE_ROOT_ID && fs.secret != "" {
		return fillXAttr(dest, fs.secret)
	}
	attributes, status := fs.attributes(cancel, in, strings.HasPrefix(name, xattrPrefix))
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
	attributes, status := fs.attributes(cancel, in, false) // Newer versions of ls -l list them.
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
