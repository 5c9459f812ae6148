// Package project keeps a project's lock file: it adds, removes, updates and checks pins, and writes them out as plain files.
//
// A pin is direct if someone asked for it, and else indirect. Each notes the names of the pins that it refers to, so an
// indirect pin that nothing needs any more can be dropped without reading any atom.
package project

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/internal/source/reference"
	"github.com/atomcache/atomcache/verify"
)

// maxAtoms bounds the atoms that one command reaches by following references.
const maxAtoms = 10_000

// Command is one command's use of a cache. It asks each catalog's sources once.
type Command struct {
	cache   *cache.Cache
	pinner  *Pinner
	started time.Time
	refresh bool // Only what the sources have now will do.
	// comparing is set if pins are held against what names stand for. A mirror that is behind would take them back in time.
	comparing bool
	indexes   once[string, index]
	answers   once[name, answer]

	meter        ops.Meter
	stopProgress func()

	mu     sync.Mutex
	report ops.Report
}

// New takes a pinner, which Vendor does not need. progress may be nil, and is called until the command ends.
func New(c *cache.Cache, pinner *Pinner, progress ops.ProgressFunc) *Command {
	command := &Command{cache: c, pinner: pinner, started: time.Now(), refresh: true}
	command.stopProgress = command.meter.Tell(progress)
	return command
}

// once computes each key's value a single time, however many ask for it.
type once[K comparable, V any] struct {
	mu     sync.Mutex
	values map[K]func() V
}

func (o *once[K, V]) get(key K, compute func() V) V {
	o.mu.Lock()
	if o.values == nil {
		o.values = map[K]func() V{}
	}
	if o.values[key] == nil {
		o.values[key] = sync.OnceValue(compute)
	}
	value := o.values[key]
	o.mu.Unlock()
	return value()
}

// each runs do for all the items at once, and returns the results in their order.
func each[T, R any](c *Command, items []T, do func(T) R) []R {
	results := make([]R, len(items))
	c.meter.Total.Add(int64(len(items)))
	schedule.Each(cache.FetchesPerUser, items, func(i int, item T) {
		results[i] = do(item)
		c.meter.Done.Add(1)
	})
	return results
}

// eachPin is each for work that may read pins from their commits.
func eachPin[R any](c *Command, ids []atom.ID, pins verify.LockFile, do func(atom.ID) R) map[atom.ID]R {
	ids, results := cache.ByCommit(ids, pins), map[atom.ID]R{}
	for i, result := range each(c, ids, do) {
		results[ids[i]] = result
	}
	return results
}

func (c *Command) warn(warning string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.report.Warnings = append(c.report.Warnings, warning)
}

// fail reports a failure once, though an outage meets every atom of its catalog.
func (c *Command) fail(subject string, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	same := func(p ops.Problem) bool { return p.Message == err.Error() && (p.ID == subject || couldNotAsk(err)) }
	if !slices.ContainsFunc(c.report.Errors, same) {
		c.report.Fail(err, subject, "")
	}
}

func (c *Command) finish(ctx context.Context) ops.Report {
	c.stopProgress()
	c.mu.Lock()
	defer c.mu.Unlock()
	if ctx.Err() != nil {
		return ops.Failure(ops.ErrInterrupted)
	}
	slices.Sort(c.report.Warnings)
	c.report.Warnings = slices.Compact(c.report.Warnings)
	slices.SortStableFunc(c.report.Errors, func(a, b ops.Problem) int { return cmp.Compare(a.ID, b.ID) })
	return c.report
}

// isGone reports whether the sources have said that there is no such atom to be had.
func isGone(err error) bool {
	return atom.KindOf(err) == atom.NotFound || atom.KindOf(err) == atom.Withdrawn
}

// mayBeGone reports whether the sources were up, but gave neither the atom nor a definite "no".
func mayBeGone(err error) bool {
	return err != nil && policy.AllUpAndOneSaid(atom.Inconclusive, atom.AsError(err).Answers)
}

// couldNotAsk reports whether a failure says nothing about the atom.
func couldNotAsk(err error) bool {
	return slices.Contains([]atom.Kind{atom.Unreachable, atom.Inconclusive, atom.Config, atom.Storage, atom.Interrupted}, atom.KindOf(err))
}

func (c *Command) request(pin *verify.Pinned, refresh bool) cache.Request {
	req := cache.Request{Caller: cache.ThisProcess(), Command: true, Pin: pin, Began: c.started, CanonicalOnly: c.comparing && pin == nil}
	req.Progress = func(bytes int64) { c.meter.Bytes.Add(bytes) }
	if refresh {
		req.RefreshSince = c.started
	}
	return req
}

func (c *Command) hasSource(catalog string) bool { return len(c.cache.Sources[catalog]) > 0 }

// index is what a catalog publishes.
type index struct {
	live    map[name][]atom.ID // by slug, without the retired
	retired map[name][]atom.ID
	classes map[string]bool
	err     error
}

func (c *Command) index(ctx context.Context, catalog string) index {
	return c.indexes.get(catalog, func() index {
		req := c.request(nil, c.refresh)
		req.Warn = c.warn
		listed, err := c.cache.Listing.Published(ctx, catalog, req)
		x := index{live: map[name][]atom.ID{}, retired: map[name][]atom.ID{}, classes: map[string]bool{}, err: err}
		for _, entry := range listed {
			bySlug, slug := x.live, name(entry.ID).slug()
			if x.classes[slug.Class] = true; entry.Lifecycle == atom.Retired {
				bySlug = x.retired
			}
			bySlug[slug] = append(bySlug[slug], entry.ID)
		}
		return x
	})
}

// newer returns the latest version of an atom, if that is above id and not pinned too.
func (c *Command) newer(ctx context.Context, id atom.ID, pins verify.LockFile) (atom.ID, bool) {
	latest := name(id)
	latest.Version = "latest"
	best := latest.among(c.index(ctx, id.Catalog).live[latest.slug()])
	if len(best) == 0 {
		return atom.ID{}, false
	}
	return best[0], best[0].Compare(id) > 0 && pins[best[0]] == nil
}

// answer is the atom that a name stands for.
type answer struct {
	id   atom.ID
	pin  *verify.Pinned
	info cache.Info
	refs []reference.Reference
	err  error

	permanent bool
	warnings  []string
}

// ask returns what the sources have under a name.
func (c *Command) ask(ctx context.Context, n name) answer {
	return c.answers.get(n, func() answer {
		if _, isAlias := n.alias(); !isAlias {
			return c.read(ctx, atom.ID(n), c.request(nil, c.refresh))
		}
		x := c.index(ctx, n.Catalog)
		refusal := atom.Errorf(atom.NotFound, "the catalog has no such atom or version; see `atoms cache list --remote %s`", n.Catalog)
		if len(n.among(x.retired[n.slug()])) > 0 {
			refusal = atom.Errorf(atom.Withdrawn, "every matching version is retired; use another atom or version")
		}
		for _, id := range n.among(x.live[n.slug()]) {
			if found := c.ask(ctx, name(id)); policy.AliasCandidate(found.err) != policy.Reject {
				return found
			}
		}
		return answer{err: cmp.Or(x.err, error(refusal))}
	})
}

// read gets an atom, and finds its references.
func (c *Command) read(ctx context.Context, id atom.ID, req cache.Request) answer {
	entry, err := c.cache.Get(ctx, id, req)
	if err != nil {
		return answer{id: id, err: err}
	}
	defer entry.Release()
	found := answer{id: id, info: entry.Info(), permanent: entry.Permanent(), warnings: entry.Warnings()}
	switch expired := found.info.TTLStatus == "expired"; {
	case expired && entry.ValidatedAt().IsZero():
		found.err = atom.Errorf(atom.Unreachable, "it is cached only for a lock file, and no source has confirmed it; try without --offline")
		return found
	case expired && !c.refresh && entry.ValidatedAt().Before(c.started):
		c.warn(id.Catalog + ": stale drafts are pinned as they were cached, because of --offline")
	}
	if found.pin, found.err = entry.Pinned(); found.err != nil {
		return found
	}
	for _, file := range entry.Files() {
		if !reference.MayBeIn(file.Name) {
			continue
		}
		refs, err := reference.Read(entryFS{ctx, entry}, file.Name, id, c.hasSource)
		if err != nil {
			c.warn(fmt.Sprintf("%s: the references in %q cannot all be read: %v", id, file.Name, err))
		}
		if found.refs = append(found.refs, refs...); len(found.refs) > maxAtoms {
			c.warn(fmt.Sprintf("%s: only its first %d references are read", id, maxAtoms))
			break
		}
	}
	return found
}

var errTooMany = atom.Errorf(atom.OverLimit, "the references are over the limit of %d atoms; add what you need with --no-refs", maxAtoms)

// retain keeps the pinned drafts that the root has under their names, since whoever asks the sources may replace those.
func (c *Command) retain(ctx context.Context, pins verify.LockFile) {
	each(c, pins.IDs(), func(id atom.ID) bool {
		c.cache.Retain(ctx, id, pins[id].Files)
		return true
	})
}

// entryFS reads the files of an entry.
type entryFS struct {
	ctx   context.Context
	entry *cache.Entry
}

func (e entryFS) Open(name string) (fs.File, error) {
	i, ok := atom.FindFile(e.entry.Files(), name)
	if !ok {
		return nil, fs.ErrNotExist
	}
	return &entryFile{entryFS: e, file: e.entry.Files()[i]}, nil
}

type entryFile struct {
	entryFS
	file   atom.File
	offset int64
}

func (f *entryFile) Read(p []byte) (int, error) {
	if f.offset >= f.file.Size {
		return 0, io.EOF
	}
	n, err := f.entry.ReadAt(f.ctx, f.file, p, f.offset)
	f.offset += int64(n)
	return n, err
}

func (f *entryFile) Stat() (fs.FileInfo, error) { return nil, errors.ErrUnsupported }

func (f *entryFile) Close() error { return nil }
