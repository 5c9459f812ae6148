// Package ops carries out the commands that work on a cache. The command line runs them
// itself, or sends them to the mount's server: either way, this is the code that runs.
package ops

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/schedule"
)

// Op names a command.
type Op string

// The commands. Those from Describe on concern the mount alone, and are its server's to answer.
const (
	List       Op = "list"
	ListIDs    Op = "list-ids"
	ListRemote Op = "list-remote"
	Inspect    Op = "inspect"
	Fetch      Op = "fetch"
	Purge      Op = "purge"
	Verify     Op = "verify"
	Prune      Op = "prune"
	Lock       Op = "lock"
	Status     Op = "status"
	Describe   Op = "describe"
	Reload     Op = "reload"
	Unmount    Op = "unmount"
)

// Request is a command and its arguments. Its JSON goes over the control socket,
// where an older server may read it: add fields, but change none.
type Request struct {
	Op        Op             `json:"op"`
	Root      string         `json:"root"`            // It is only put before the paths in the report.
	Names     []string       `json:"names,omitempty"` // IDs and aliases; for Fetch, Lock and ListRemote also catalogs and classes
	Lifecycle atom.Lifecycle `json:"lifecycle,omitempty"`
	All       bool           `json:"all,omitempty"`
	Refresh   bool           `json:"refresh,omitempty"`
	Repair    bool           `json:"repair,omitempty"`
	Offline   bool           `json:"offline,omitempty"`
	Config    atom.Digest    `json:"config"`             // of the caller's config file
	HasKeys   bool           `json:"has_keys,omitempty"` // That file has trusted keys.
	Pins      Pins           `json:"pins"`

	// ByDigest has Fetch leave names alone, and report the folders in which a mount shows the atoms by their digest.
	ByDigest bool `json:"by_digest,omitempty"`

	// These are for Reload.
	Ticket string            `json:"ticket,omitempty"`
	Env    map[string]string `json:"env,omitempty"`
}

// OwnerOnly reports whether the request could take something from the cache's other users.
func (r Request) OwnerOnly() bool {
	openToGuests := []Op{List, ListIDs, ListRemote, Inspect, Fetch, Verify, Lock, Status, Describe}
	return r.Refresh || r.Repair || !slices.Contains(openToGuests, r.Op)
}

// ErrInterrupted is the end of a command whose context ended.
var ErrInterrupted = atom.Errorf(atom.Interrupted, "interrupted; what was finished stays")

// Client is who sent a request.
type Client struct {
	cache.Caller
	Guest    bool         // neither the cache's owner nor root
	Mounted  bool         // The root is mounted, and this is its server.
	Progress ProgressFunc // never called concurrently; may be nil
}

// run is one request in progress.
type run struct {
	Request
	cache   *cache.Cache
	client  Client
	started time.Time
	indexes map[string]func() ([]cache.Listed, error) // by catalog
	pinned  []atom.ID                                 // those of the request's lock file, or else the cache's, sorted; nil without either
	meter   Meter

	mu     sync.Mutex
	report Report
}

// Run carries out a request. Failures are in the report.
func Run(ctx context.Context, c *cache.Cache, req Request, client Client) Report {
	r := &run{Request: req, cache: c, client: client, started: time.Now()}
	r.indexes = map[string]func() ([]cache.Listed, error){}
	handler := map[Op]func(context.Context) error{
		List: r.list, ListIDs: r.list, ListRemote: r.listRemote, Inspect: r.inspect, Fetch: r.fetch,
		Purge: r.purge, Verify: r.verify, Prune: r.prune, Lock: r.lock, Status: r.status,
	}[req.Op]
	if handler == nil {
		return Failure(atom.Errorf(atom.Usage, "the mount's server does not know the command %q; mount again with this version", req.Op))
	}
	if err := req.checkLimits(client.Guest); err != nil {
		return Failure(err)
	}
	if req.Op != Status && req.Op != Prune {
		r.report.Atoms = []cache.Info{}
	}
	defer r.meter.Tell(client.Progress)()
	if err := handler(ctx); err != nil && ctx.Err() != nil {
		return Failure(ErrInterrupted)
	} else if err != nil {
		r.report.Fail(err, "", req.Root)
	}
	slices.Sort(r.report.Warnings)
	r.report.Warnings = slices.Compact(r.report.Warnings)
	if req.Op == Fetch || req.Op == Lock || req.Op == ListRemote {
		r.report.WarnOfOmissions(c, req.Names)
	}
	return r.report
}

// each runs do for every ID, goes on past failures, and reports in the order of ids.
// An Info without an ID is left out, and one without a Path below the root gets the ID's.
func (r *run) each(ctx context.Context, ids []atom.ID, parallel int, do func(atom.ID) (cache.Info, error)) error {
	return r.eachInOrder(ctx, ids, ids, parallel, do)
}

// eachInOrder is each, with the work begun in another order.
func (r *run) eachInOrder(ctx context.Context, ids, order []atom.ID, parallel int, do func(atom.ID) (cache.Info, error)) error {
	infos, failures := make([]cache.Info, len(ids)), make([]error, len(ids))
	positions := make(map[atom.ID]int, len(ids))
	for i, id := range ids {
		positions[id] = i
	}
	r.meter.Total.Add(int64(len(ids)))
	schedule.Each(parallel, order, func(_ int, id atom.ID) {
		if ctx.Err() == nil {
			infos[positions[id]], failures[positions[id]] = do(id)
			r.meter.Done.Add(1)
		}
	})
	if ctx.Err() != nil {
		return ErrInterrupted
	}
	for i, id := range ids {
		if infos[i].Path = filepath.Join(r.Root, cmp.Or(infos[i].Path, id.String())); failures[i] != nil {
			r.report.Fail(failures[i], id.String(), infos[i].Path)
		}
	}
	r.report.Atoms = slices.DeleteFunc(infos, func(info cache.Info) bool { return info.ID == "" })
	return nil
}

func (r *run) warn(warning string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.report.Warnings = append(r.report.Warnings, warning)
}

// lookup is the request for each atom that the command needs.
func (r *run) lookup() cache.Request {
	req := cache.Request{Caller: r.client.Caller, Guest: r.client.Guest, Offline: r.Offline, Command: true, Warn: r.warn}
	req.Began, req.Progress = r.started, func(bytes int64) { r.meter.Bytes.Add(bytes) }
	if r.Refresh {
		req.RefreshSince = r.started
	}
	return req
}

// A report repeats the request's root and names for each atom, so a small request could ask for a huge one.
const (
	maxNameSize      = 1024 // The longest ID has 722 bytes.
	maxRootSize      = 4096
	maxGuestRootSize = 255
	maxGuestAtoms    = 10_000
)

// UnmarshalJSON refuses a request that is mostly empty elements, each of which takes far more memory than text.
func (r *Request) UnmarshalJSON(data []byte) error {
	const anyway, bytesPerElement = 50_000, 32
	if bytes.Count(data, []byte(",")) > anyway+len(data)/bytesPerElement {
		return atom.Errorf(atom.Usage, "the request has too many elements for its size; name fewer atoms at once")
	}
	type withoutMethods Request
	return json.Unmarshal(data, (*withoutMethods)(r))
}

func (r *Request) checkLimits(guest bool) error {
	for _, name := range r.Names {
		if len(name) > maxNameSize {
			return atom.Errorf(atom.Usage, "a name is over the limit of %d bytes, and so is no atom's", maxNameSize)
		}
	}
	switch {
	case len(r.Root) > maxRootSize || (guest && len(r.Root) > maxGuestRootSize):
		return atom.Errorf(atom.Usage, "the path of the cache root is too long for a request; upgrade the atoms command")
	case guest && (len(r.Names) > maxGuestAtoms || (len(r.Names) == 0 && len(r.Pins) > maxGuestAtoms)):
		return atom.Errorf(atom.Usage, "a command on another user's mount may name up to %d atoms; name fewer at once", maxGuestAtoms)
	}
	return nil
}
