package cache

import (
	"fmt"
	"os"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/verify"
)

// Caller is the user and the process that ask. Fetches are bounded for each user.
type Caller = schedule.Caller

// ThisProcess is the caller for work that this process's own user asks for.
func ThisProcess() Caller { return Caller{UID: uint32(os.Geteuid()), PID: uint32(os.Getpid())} }

// Request says who wants an atom, and how. The zero Request is a reader of the mount.
type Request struct {
	Caller Caller
	// Guest is a caller who is neither the cache's owner nor root, and so may change nothing for its other users.
	Guest bool
	// RefreshSince, unless it is zero, asks for what the sources have had since that time.Now, whatever is cached.
	RefreshSince time.Time
	Offline      bool
	Pin          *verify.Pinned // If set, no other content will do.
	// Command is for a caller that goes on to use the atom's plain files. They are hashed anew,
	// a lifecycle check that is due comes first, and Get returns only when they are on disk.
	Command bool
	Warn    func(string) // It hears the warnings that are logged, and may be nil.
	// Progress, if set, hears of the bytes that arrive, also after Get has returned. It must not block.
	Progress func(bytes int64)
}

// admitted is a Request that the cache has taken on.
type admitted struct {
	Request
	terms   policy.Terms // what the rules look at
	rehash  bool         // The files are hashed anew.
	arrived time.Time
}

// hasCaller is false for the cache's own work.
func (r admitted) hasCaller() bool { return !r.terms.Background && r.Caller != prefetcher }

func (r Request) refresh() bool { return !r.RefreshSince.IsZero() }

func (r Request) ref(id atom.ID) local.Ref { return local.Ref{ID: id, Pin: r.Pin} }

// download is the same, in any process, for requests that ask the same of the same sources.
func (r admitted) download(id atom.ID) string {
	if r.Pin != nil {
		return fmt.Sprint(id, " ", r.terms.Sources, " ", r.Pin.Files.Digest(), " ", r.Pin.Commit)
	}
	return fmt.Sprint(id, " ", r.terms.Sources)
}

func (r Request) warn(id atom.ID, message string) {
	if r.Warn != nil {
		r.Warn(id.String() + ": " + message)
	}
}

// lookupKey holds all that can make two lookups end differently. Those with the same key share one call.
type lookupKey struct {
	id              atom.ID
	terms           policy.Terms
	offline, rehash bool
	refreshSince    time.Time // So a refresh never joins a fetch that began before it.
}

func (r admitted) key(id atom.ID) lookupKey {
	return lookupKey{id: id, terms: r.terms, offline: r.Offline, rehash: r.rehash, refreshSince: r.RefreshSince}
}
