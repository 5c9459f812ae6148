// Package mirror decides which of a catalog's sources to ask next, and what their answers add up to.
//
// Canonical sources come first, then mirrors by priority. A source that had an outage rests:
// for a while it goes last, so that its timeout is paid once. Only canonical sources can say "not found"
// for a catalog that has any, and a later 404 never hides an earlier outage.
package mirror

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/fetch"
)

// Source is a source and its role in a catalog.
type Source struct {
	*fetch.Source
	Canonical bool  // it speaks for the catalog, where a mirror only supplies its atoms
	Priority  int64 // of a mirror; the lowest goes first
}

// Options describe a catalog's sources.
type Options struct {
	Catalog string
	Sources []Source // ties keep this order

	// Timeout and Retries are for the mirrors that canonical sources name.
	Timeout time.Duration
	Retries int
	Memory  Memory // nil: canonical sources are not asked for their mirrors

	// Snapshots keeps what archives and git repositories gave, for later processes. It may be nil.
	Snapshots fetch.SnapshotStore
	// DraftTTL is how long a snapshot is used without asking its source. A negative one never ends.
	DraftTTL time.Duration
	// NotFoundTTL is how old a snapshot must be before a name that it lacks is a reason to ask.
	NotFoundTTL time.Duration

	Now    func() time.Time // nil: time.Now
	Logger *slog.Logger     // nil: silent
}

// Set is the sources of one catalog. It is safe for concurrent use. The zero Set has no sources.
type Set struct {
	options    Options
	recall     sync.Once
	background sync.WaitGroup
	stopped    context.Context
	stop       context.CancelFunc

	mu      sync.Mutex // guards members and their fields; never held during a request
	members []*member  // in order of preference
}

type member struct {
	Source
	health
	namedBy  *member   // the canonical source whose mirror.toml gave this mirror
	list     list      // the mirrors that a canonical source names
	nextList time.Time // when to ask a canonical source for its mirror.toml again
}

// New returns a Set, which the caller must Close. It uses no network.
func New(options Options) *Set {
	if options.Now == nil {
		options.Now = time.Now
	}
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	s := &Set{options: options}
	s.stopped, s.stop = context.WithCancel(context.Background())
	for _, source := range options.Sources {
		source.Source = source.WithSnapshots(fetch.SnapshotOptions{
			Store: options.Snapshots, TTL: options.DraftTTL, NotFoundTTL: options.NotFoundTTL, Now: options.Now,
		})
		s.members = append(s.members, &member{Source: source})
	}
	s.sortMembers()
	return s
}

// Close gives a request for mirror.toml a moment to finish, then ends it and frees the snapshots.
// Call it after the last Try.
func (s *Set) Close() {
	if s.stop == nil {
		return
	}
	defer time.AfterFunc(time.Second, s.stop).Stop()
	s.background.Wait()
	s.stop()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range s.members {
		m.Close()
	}
}

// Omissions returns what the sources left out when they last listed their files. It asks nothing.
func (s *Set) Omissions() (omissions []fetch.Omission) {
	s.mu.Lock()
	members := slices.Clone(s.members)
	s.mu.Unlock()
	for _, m := range members {
		omissions = append(omissions, m.Omissions()...)
	}
	return omissions
}

// sortMembers is stable, so at one priority a configured mirror stays ahead of those that sources name later.
func (s *Set) sortMembers() {
	slices.SortStableFunc(s.members, func(a, b *member) int {
		switch {
		case a.Canonical && b.Canonical:
			return 0
		case a.Canonical:
			return -1
		case b.Canonical:
			return 1
		}
		return cmp.Compare(a.Priority, b.Priority)
	})
}
