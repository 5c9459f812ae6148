// Package cache gives verified atoms to the mount, the commands and the Go API. It decides nothing
// itself: it asks package policy what to do, and does it with the sources (package mirror) and with
// what this machine has (package local).
//
// Read get.go first, then miss.go and download.go. Listing, Upkeep and the statistics stand apart from that path.
package cache

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/local"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// Settings are the user's choices.
type Settings struct {
	policy.Rules
	MaxSize     int64 // 0 is no limit.
	MemorySize  int64
	MaxAtomSize int64
	Timeout     time.Duration
	Retries     int
	Browse      bool                       // Listings also show what catalogs publish.
	Sources     map[string][]mirror.Source // by catalog
}

// Options are the settings, and what the host process adds. All of its additions are optional.
type Options struct {
	Settings
	Offline    bool
	Lock       verify.LockFile // If it is not nil, nothing else is served.
	Job        *JobOptions     // It is nil except for `atoms run`.
	Shared     SharedRoot      // It may be nil. A pin is looked for there first. A job also has it as its last mirror.
	Supervised bool            // Another process goes on serving the mount if this one dies.

	Now    func() time.Time
	Logger *slog.Logger
	// Changed hears that an atom arrived, was replaced or went. It must not block.
	Changed func(atom.ID)
	// Timed hears how long each lookup took.
	Timed func(hit bool, took time.Duration)
}

// Bounds on what callers can make the cache hold.
const (
	// FetchesPerUser is a user's quota of atoms that are being downloaded or committed. More hide no further latency
	// before the processor is the limit, so a loop over atoms need be no wider.
	FetchesPerUser = 96
	maxRemembered  = 4096
	maxBackground  = 1024 // for each user
)

// quota is FetchesPerUser, or as many as the limit on open files allows.
func quota() int {
	const descriptorsPerAtom = 20 // It has a lock, connections and files open, and two users may use their whole quota.
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // Without an answer, the fewest run.
	return int(min(max(limit.Cur/descriptorsPerAtom, 4), FetchesPerUser))
}

// Cache is safe for concurrent use. It has no lock: each of its parts guards its own state.
type Cache struct {
	Options
	Listing *Listing
	Upkeep  *Upkeep

	disk     *store.Store
	local    *local.Atoms
	catalogs catalogs
	started  time.Time
	pinned   []atom.ID // of Lock, sorted
	endLease func()    // on those
	expiries expiries
	notFound *otter.Cache[store.Key, policy.NotFound]
	failures *otter.Cache[atom.ID, policy.Failures]

	sharedFailures store.Failures // with other processes

	tasks      *schedule.Tasks
	lookups    *schedule.Group[lookupKey, outcome]
	slots      *schedule.Quota
	background *schedule.Background[atom.ID]
	awaited    *awaited

	counters *counters
	refusals *refusals
	warnings *warnings
}

// New returns a cache over an open store, which stays the caller's to close. It reads nothing, and leases what Lock pins.
func New(disk *store.Store, options Options) *Cache {
	o := options.withDefaults()
	catalogs := newCatalogs(disk, o)
	// Records hold the wall clock's time. Only the sources' rests go by the monotonic clock, which UTC drops.
	now := o.Now
	o.Now = func() time.Time { return now().UTC() }
	c := &Cache{Options: o, disk: disk, tasks: schedule.NewTasks(), catalogs: catalogs, started: time.Now()}
	c.pinned, c.sharedFailures = o.Lock.IDs(), disk.AtomFailures(o.route())
	c.expiries = expiries{lease: &disk.Pinned, byID: map[atom.ID]*postponed{}}
	c.endLease = sync.OnceFunc(c.Lease(o.Lock)) // Closing the store ends it too.
	c.notFound = otter.Must(&otter.Options[store.Key, policy.NotFound]{MaximumSize: maxRemembered})
	c.failures = otter.Must(&otter.Options[atom.ID, policy.Failures]{MaximumSize: maxRemembered})
	c.local = local.New(disk, local.Options{
		Rules: o.Rules, MemorySize: o.MemorySize, MaxSize: o.MaxSize, Supervised: o.Supervised,
		Now: o.Now, Logger: o.Logger, Tasks: c.tasks, Changed: o.Changed,
	})

	c.lookups = &schedule.Group[lookupKey, outcome]{Tasks: c.tasks}
	c.slots = schedule.NewQuota(quota(), 2*quota())
	c.background = schedule.NewBackground[atom.ID](c.tasks, c.slots, maxBackground)
	c.awaited = &awaited{callers: map[atom.ID]int{}}

	c.counters = &counters{timed: o.Timed}
	c.refusals = newRefusals(disk, c.catalogs, o)
	c.warnings = newWarnings(o)
	c.Listing = &Listing{options: &c.Options, disk: disk, local: c.local, catalogs: c.catalogs}
	c.Listing.indexes = newIndexes(c.catalogs, c.tasks, o)
	c.Upkeep = &Upkeep{cache: c}
	return c
}

func (o Options) withDefaults() Options {
	if o.Now == nil {
		o.Now = time.Now
	}
	if o.Changed == nil {
		o.Changed = func(atom.ID) {}
	}
	if o.Timed == nil {
		o.Timed = func(bool, time.Duration) {}
	}
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	return o
}

// Settle waits until every atom that has been served is on disk, if the disk takes it.
func (c *Cache) Settle(ctx context.Context) {
	c.local.AwaitCommits(ctx)
}

// Close lets work in the background go on until ctx ends, then stops its requests and waits for its writes.
func (c *Cache) Close(ctx context.Context) {
	c.tasks.Close(ctx)
	c.catalogs.close()
}
