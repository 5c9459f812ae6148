// Package cache is the policy: when to serve, ask again, repair, refuse and evict.
// The mount and the command line both go through it.
//
// Get serves an Entry that is in use and still good without taking a lock. Anything else is
// the work of a flight, which concurrent callers share. A flight takes, in this order, the
// atom's lock in this process, a fetch slot, and the atom's lock in the store; it needs
// the last two only to write. It answers its callers as soon as the atom is verified,
// and keeps its locks until the atom is on disk.
package cache

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/store"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// StaleMode says when an expired draft may be served.
type StaleMode string

// The values of stale_drafts.
const (
	StaleIfUnreachable   StaleMode = "if-unreachable"
	StaleNever           StaleMode = "never"
	StaleWhileRefreshing StaleMode = "while-refreshing"
)

// Settings are the user's choices. A negative duration means never.
type Settings struct {
	DraftTTL               time.Duration
	Stale                  StaleMode
	AcceptMismatchedDrafts bool
	LifecycleCheck         time.Duration
	NotFoundTTL            time.Duration
	MaxSize                int64 // 0: no limit
	MemorySize             int64
	MaxAtomSize            int64
	Timeout                time.Duration
	Retries                int
	Sources                map[string][]mirror.Source // by catalog
	Trust                  map[string]verify.Trust    // by catalog
}

// Options are the settings, and what the host process adds.
type Options struct {
	Settings
	Offline bool
	Lock    verify.Lock // if not nil, nothing else is served

	Now    func() time.Time
	Logger *slog.Logger
	// Changed hears that an atom arrived, was replaced or went. It must not block.
	Changed func(atom.ID)
	// Timed hears how long each lookup took.
	Timed func(hit bool, took time.Duration)
}

// Bounds on what callers can make the cache hold.
const (
	fetchesPerUser   = 32
	maxFetches       = 96
	maxRemembered    = 4096
	maxChores        = 1024
	concurrentChores = 8
)

// Cache is safe for concurrent use.
type Cache struct {
	Options
	store    *store.Store
	catalogs map[string]*mirror.Set
	memory   *memoryTier
	notFound *otter.Cache[atom.ID, miss]
	unsaved  *otter.Cache[atom.ID, store.Refusal] // refusals that the disk would not take
	warned   *otter.Cache[string, time.Time]

	atomLocks  *gates[atom.ID]
	userSlots  *gates[uint32]
	allSlots   gate
	choreSlots gate
	ledger     ledger
	indexes    indexes
	tally      tally

	ctx    context.Context // of all requests to sources
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu       sync.Mutex                // guards the rest and the mutable part of every Entry; never held across I/O
	stored   map[atom.ID]*Entry        // entries in use whose files are at their place in the store
	unstored map[atom.ID]*Entry        // entries waiting for their commit, or that the disk refused; each has a hold
	volatile []*Entry                  // those that the disk refused, oldest first
	retired  map[atom.ID]policy.Record // retirements that the disk refused
	flights  map[flightKey]*flight
	chores   map[atom.ID]bool
	shielded map[atom.ID]int // pinned by a command that is running
	honoured map[atom.ID]honour
	closed   bool
}

// New returns a cache over an open store, which stays the caller's to close. It reads nothing.
func New(disk *store.Store, options Options) *Cache {
	if options.Now == nil {
		options.Now = time.Now
	}
	if options.Changed == nil {
		options.Changed = func(atom.ID) {}
	}
	if options.Timed == nil {
		options.Timed = func(bool, time.Duration) {}
	}
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	c := &Cache{
		Options: options, store: disk, catalogs: map[string]*mirror.Set{},
		memory:    newMemoryTier(options.MemorySize),
		notFound:  otter.Must(&otter.Options[atom.ID, miss]{MaximumSize: maxRemembered}),
		unsaved:   otter.Must(&otter.Options[atom.ID, store.Refusal]{MaximumSize: maxRemembered}),
		warned:    otter.Must(&otter.Options[string, time.Time]{MaximumSize: maxRemembered}),
		atomLocks: newGates[atom.ID](1), userSlots: newGates[uint32](fetchesPerUser),
		allSlots: make(gate, maxFetches), choreSlots: make(gate, concurrentChores),
		stored: map[atom.ID]*Entry{}, unstored: map[atom.ID]*Entry{}, retired: map[atom.ID]policy.Record{},
		indexes: indexes{byCatalog: map[string]index{}},
		flights: map[flightKey]*flight{}, chores: map[atom.ID]bool{}, shielded: map[atom.ID]int{}, honoured: map[atom.ID]honour{},
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	for catalog, sources := range options.Sources {
		c.catalogs[catalog] = mirror.New(mirror.Options{
			Catalog: catalog, Sources: sources, Timeout: options.Timeout, Retries: options.Retries,
			Memory: disk, Now: options.Now, Logger: options.Logger,
		})
	}
	return c
}

// Settle waits until every atom that has been served is on disk, if the disk takes it.
func (c *Cache) Settle(ctx context.Context) {
	c.mu.Lock()
	var pending []atom.ID
	for id, e := range c.unstored {
		if !e.volatile {
			pending = append(pending, id)
		}
	}
	c.mu.Unlock()
	for _, id := range pending {
		if unlock, err := c.atomLocks.enter(ctx, id); err == nil {
			unlock()
		}
	}
}

// Close lets work in the background go on until ctx ends, then stops its requests and waits for its writes.
func (c *Cache) Close(ctx context.Context) {
	defer context.AfterFunc(ctx, c.cancel)()
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	c.work.Wait()
	c.cancel()
	for _, set := range c.catalogs {
		set.Close()
	}
}

// spawn is called with c.mu held. It reports false once the cache is closed.
func (c *Cache) spawn(work func()) bool {
	if !c.closed {
		c.work.Go(work)
	}
	return !c.closed
}

// sources returns an empty set for a catalog that has only a folder.
func (c *Cache) sources(catalog string) *mirror.Set {
	if set := c.catalogs[catalog]; set != nil {
		return set
	}
	return noSources
}

var noSources = mirror.New(mirror.Options{})

func (c *Cache) now() time.Time { return c.Now().UTC() }
