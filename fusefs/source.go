// Package fusefs serves atoms as a read-only FUSE filesystem.
//
// The tree has four levels: catalogs, classes, atom folders, and an atom's files. Looking up
// an atom's folder is the one request that may fetch. Everything else follows from two aims.
//
// A warm read is the kernel's work alone. Open and opendir are declined once, so the kernel
// stops sending them, and names, attributes, listings and pages are all cached there. That is
// safe because content never changes under a node: a file's node stands for its name and digest,
// and an atom folder's node for one set of files. New bytes get new nodes, and an old node stays
// readable until the kernel forgets it.
//
// A slow fetch holds up nobody else. During a lookup the kernel locks the parent folder, and
// puts other callers of that name to sleep beyond the reach of SIGKILL. So a slow lookup is
// answered with a placeholder whose attributes have already expired. The kernel's permission
// check asks for them at once, and that request, which holds no lock, waits for the atom.
// An atom that a Browser offers is a placeholder from the start, and only requests inside it wait.
//
// A mount can outlive its server. Everything that the kernel holds is in a node table, which is
// complete before each reply. With Connect that table is in shared memory, and one process after
// another can Serve the mount. An open Atom is then only a cache, and a Keeper refills it.
//
// The process that serves a mount must not read from it: that can deadlock.
package fusefs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/atom"
)

// Source is what a mount serves. Its methods are called concurrently.
// Their contexts end when the caller is killed, or the answer is no longer awaited.
type Source interface {
	HasCatalog(catalog string) bool
	// List names the catalogs, the classes of a catalog, or the atoms of a class, as its arguments are empty or not.
	List(ctx context.Context, catalog, class string) ([]string, error)
	// Open returns a verified atom. It is called again, for the same fetch, after its context ends.
	Open(ctx context.Context, id atom.ID, caller Caller) (Atom, error)
	// Space is for df.
	Space() (Space, error)
}

// Atom is one version of an atom, whose bytes never change. Only ReadAt may block.
type Atom interface {
	Files() []atom.File // sorted by name
	// ReadAt reads fewer bytes only at the end of the file, and without error.
	ReadAt(ctx context.Context, file atom.File, p []byte, offset int64) (int, error)
	CachedAt() time.Time
	// Attributes become the folder's xattrs, each with the prefix "user.atoms.".
	Attributes() map[string]string
	// ValidFor is how long the kernel may serve the atom without another Open.
	ValidFor() time.Duration
	// Outdated reports that the ID no longer stands for this version, and
	// Withdrawn that even a caller halfway along its path must not get it.
	Outdated() bool
	Withdrawn() bool
	// Release is called once for each Open, when the kernel has no more use for the atom.
	Release()
}

// Programs is an Atom that knows which of its files can be run. They show the mode 0555.
type Programs interface {
	Executable(file atom.File) bool
}

// Resolver is a Source that has aliases, such as slug@latest. They are symbolic links that no listing shows.
type Resolver interface {
	// Resolve returns the version that alias stands for, and how long the kernel may rely on that.
	// Like Open, it is called again, for the same request, after its context ends.
	Resolve(ctx context.Context, alias atom.Alias, caller Caller) (target atom.ID, validFor time.Duration, err error)
}

// Unlisted is a Source whose classes have further folders, with names that are no IDs and that no listing shows.
type Unlisted interface {
	// ParseUnlisted returns what Open is to get for such a folder. Its String must be path.
	ParseUnlisted(path string) (atom.ID, bool)
}

// Browser is a Source that lists atoms which it has not fetched.
type Browser interface {
	// Offers reports whether an atom is known to exist, so that only a look inside its folder needs an Open. It must not block.
	Offers(id atom.ID) bool
}

// Caller is the thread that made a request. PID is 0 for one in another PID namespace.
type Caller struct{ UID, PID uint32 }

// Space describes the disk beneath the mount, in bytes.
type Space struct{ Total, Free, Available uint64 }

func errno(err error) fuse.Status {
	if errors.Is(err, errKilled) {
		return fuse.EINTR
	}
	switch atom.KindOf(err) {
	case "":
		return fuse.OK
	case atom.NotFound:
		return fuse.ENOENT
	case atom.Withdrawn, atom.NotPinned:
		return fuse.EACCES
	case atom.Unreachable, atom.Inconclusive, atom.Config:
		return fuse.Status(syscall.EHOSTUNREACH)
	default:
		return fuse.EIO
	}
}

const (
	statusStale       = fuse.Status(syscall.ESTALE)
	statusUnsupported = fuse.Status(syscall.ENOTSUP)
)
