package fusefs

import (
	"bytes"
	"container/list"
	"encoding/binary"
	"strings"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// maxVersions bounds the atoms that a mount with a Keeper has open. Opening one again costs a hash of its files.
const maxVersions = 2048

// Version is one set of an atom's files that the kernel holds.
type Version struct {
	Node  uint64 // tells it from every other Version that the mount has or had
	ID    atom.ID
	Files []atom.File // sorted by name
}

func (v Version) encode() []byte {
	data := append([]byte(v.ID.String()), 0)
	for _, file := range v.Files {
		data = append(append(data, file.Name...), 0)
		data = append(binary.AppendUvarint(data, uint64(file.Size)), file.Digest[:]...)
	}
	return data
}

func decodeVersion(nodeID uint64, data []byte) Version {
	path, data, _ := bytes.Cut(data, []byte{0})
	catalog, rest, _ := strings.Cut(string(path), "/")
	class, name, _ := strings.Cut(rest, "/")
	slug, number, _ := strings.Cut(name, "@")
	v := Version{Node: nodeID, ID: atom.ID{Catalog: catalog, Class: class, Slug: slug, Version: number}}
	for len(data) > 0 {
		name, rest, _ := bytes.Cut(data, []byte{0})
		size, width := binary.Uvarint(rest)
		v.Files = append(v.Files, atom.File{Name: string(name), Size: int64(size), Digest: atom.Digest(rest[width:])})
		data = rest[width+len(atom.Digest{}):]
	}
	return v
}

// version is an atom's folder, decoded, with what this server has open for it.
// It may be evicted whenever fs.mu is not held, so get it again after a wait.
type version struct {
	Version
	opened    *shared[Atom]   // from Source.Open
	reopened  *shared[Reader] // from Keeper.Reopen
	grantedAt time.Time       // when the folder was last the answer to a lookup
	recent    *list.Element   // nil if it cannot be evicted
}

// isPlaceholder reports whether the folder was given to the kernel before its atom had arrived.
func (v *version) isPlaceholder() bool { return v.Files == nil && v.opened == nil }

// isOutdated is also true if the atom is not open, since there is then nobody to ask.
func (v *version) isOutdated() bool {
	return !v.isPlaceholder() && (v.opened == nil || v.opened.value.Outdated())
}

// canReopen is false while the open Atom may be the only way to its files.
func (v *version) canReopen() bool {
	if v.opened == nil {
		return true
	}
	stored, ok := v.opened.value.(StoredAtom)
	return ok && stored.OnDisk() && !stored.Outdated()
}

// shared counts the users of something that must be released: a version, and the requests that are reading it.
// A user needs no lock to end its use.
type shared[T interface{ Release() }] struct {
	value T
	users atomic.Int32
}

func newShared[T interface{ Release() }](value T) *shared[T] {
	return (&shared[T]{value: value}).use()
}

// use and end do nothing on nil.
func (l *shared[T]) use() *shared[T] {
	if l != nil {
		l.users.Add(1)
	}
	return l
}

func (l *shared[T]) end() {
	if l != nil && l.users.Add(-1) == 0 {
		l.value.Release()
	}
}

type versionCache struct {
	byNode map[uint64]*version
	recent list.List // the most recently used comes first
}

// version returns the version of an atom's folder, and counts that as a use.
func (fs *filesystem) version(folder *node) *version {
	c := &fs.versions
	v := c.byNode[folder.ID()]
	if v == nil {
		v = &version{Version: decodeVersion(folder.ID(), fs.nodes.Data(folder))}
		c.byNode[v.Node] = v
	}
	switch {
	case fs.keeper == nil: // nothing could open it again
	case v.recent != nil:
		c.recent.MoveToFront(v.recent)
	default:
		v.recent = c.recent.PushFront(v)
		c.evict()
	}
	return v
}

// peekVersion is for a walk over many nodes, which must not evict the versions in use. Change nothing in its result.
func (fs *filesystem) peekVersion(folder *node) *version {
	if v := fs.versions.byNode[folder.ID()]; v != nil {
		return v
	}
	return &version{Version: decodeVersion(folder.ID(), fs.nodes.Data(folder))}
}

func (c *versionCache) evict() {
	if c.recent.Len() <= maxVersions {
		return
	}
	oldest, _ := c.recent.Remove(c.recent.Back()).(*version)
	oldest.recent = nil
	if oldest.canReopen() {
		c.remove(oldest.Node)
	}
}

func (c *versionCache) remove(nodeID uint64) {
	v := c.byNode[nodeID]
	if v == nil {
		return
	}
	if v.recent != nil {
		c.recent.Remove(v.recent)
	}
	v.opened.end()
	v.reopened.end()
	delete(c.byNode, nodeID)
}
