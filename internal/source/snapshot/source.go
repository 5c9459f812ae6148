// Package snapshot keeps a whole catalog that came in one piece, from an archive or a git repository.
//
// An Upstream gives the archive. That is parsed once, and repacked as a zip of the atoms' files and their index.
// A Ref decides when to download again, and shares the zip with other processes through a Store.
package snapshot

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/internal/source/catalog"
)

// These bound the memory for the commits that pins name. One that is closed is read from the store again.
const (
	maxIdleCommits     = 4
	maxCommitDownloads = 2
)

// Store keeps snapshots between processes.
type Store interface {
	OpenSnapshot(key string) (*os.File, error)
	SaveSnapshot(key string, content io.Reader) error
	LoadSnapshotNote(key string) ([]byte, error)
	SaveSnapshotNote(key string, note []byte) error
	// LockSnapshot keeps other processes from downloading the same snapshot meanwhile.
	LockSnapshot(ctx context.Context, key string) (unlock func(), err error)
}

// Options say where a Source keeps its snapshots, and for how long it trusts them.
type Options struct {
	Store Store // nil: a snapshot lasts as long as its source
	// TTL is how long a snapshot is used without asking. With 0 each request asks, and a negative one never ends.
	TTL time.Duration
	// NotFoundTTL is how old a snapshot must be before an atom that it lacks is a reason to ask.
	// An unusable answer is remembered for as long, so that each atom does not download it again.
	NotFoundTTL time.Duration
	Now         func() time.Time // nil: time.Now
}

// Source is the snapshots of one Upstream: of its head, which is the configured ref, and of the commits that pins name.
type Source struct {
	Options
	Head *Ref

	upstream *Upstream
	finder   catalog.Finder
	window   schedule.Semaphore // It bounds the commits that are being downloaded.
	// rateLimit is the latest, for the downloads that were waiting for the window by then. Package mirror holds back later ones.
	rateLimit atomic.Pointer[rateLimit]

	mu      sync.Mutex
	commits []*commitRef // the most recently used last
}

type rateLimit struct {
	err   error
	metAt time.Time
}

type commitRef struct {
	*Ref
	users int
}

// NewSource reads nothing.
func NewSource(up *Upstream, finder catalog.Finder, o Options) *Source {
	if o.Now == nil {
		o.Now = time.Now
	}
	s := &Source{Options: o, upstream: up, finder: finder, window: make(schedule.Semaphore, maxCommitDownloads)}
	s.Head = s.newRef(up.ref)
	return s
}

// With returns a Source of the same Upstream that has other options.
func (s *Source) With(o Options) *Source { return NewSource(s.upstream, s.finder, o) }

// TakesRef reports whether the Upstream can give a commit.
func (s *Source) TakesRef() bool { return s.upstream.ref != "" }

func (s *Source) newRef(name string) *Ref {
	identity := fmt.Sprintf("%s\n%s\n%s\n%s", s.finder.Catalog, s.finder.Layout, s.upstream.identity, name)
	return &Ref{source: s, name: name, kept: kept{key: fmt.Sprintf("%.12x", sha256.Sum256([]byte(identity))), store: s.Store}}
}

// At returns the Ref of a commit, which stays open at least until done is called.
func (s *Source) At(commit string) (_ *Ref, done func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var used *commitRef
	if i := slices.IndexFunc(s.commits, func(c *commitRef) bool { return c.name == commit }); i >= 0 {
		used = s.commits[i]
		s.commits = slices.Delete(s.commits, i, i+1)
	} else {
		used = &commitRef{Ref: s.newRef(commit)}
	}
	used.users++
	s.commits = append(s.commits, used)
	return used.Ref, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		used.users--
		idle := slices.DeleteFunc(slices.Clone(s.commits), func(c *commitRef) bool { return c.users > 0 })
		if len(idle) > maxIdleCommits {
			idle[0].kept.close()
			s.commits = slices.DeleteFunc(s.commits, func(c *commitRef) bool { return c == idle[0] })
		}
	}
}

// Close frees the open snapshots, once their handles are released.
func (s *Source) Close() {
	s.Head.kept.close()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, commit := range s.commits {
		commit.kept.close()
	}
}
