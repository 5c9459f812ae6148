package cache

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/store"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// download asks the sources, and renews or replaces f.entry. The flight holds all its locks.
func (f *flight) download() error {
	f.asked = true
	if f.entry != nil {
		f.record = f.entry.snapshot()
	}
	scope := mirror.Scope{Offline: f.access.Offline, CanonicalOnly: atom.KindOf(f.fault) == atom.Withdrawn}
	if err := f.sources(f.id.Catalog).Try(f.ctx, scope, f.askSource); err != nil {
		return f.afterFailure(atom.AsError(err))
	}
	f.dropRefusal(f.id)
	return nil
}

func (f *flight) askSource(source mirror.Source) error {
	stage := f.store.Stage(f.MemorySize)
	arrived, err := f.fetchInto(stage, source)
	if arrived == nil {
		stage.Discard()
		return err
	}
	stage.Keep(arrived.files)
	f.memory.keepStaged(stage, arrived.files)
	f.mu.Lock()
	f.demote(f.id, outdated)
	arrived.holds, f.unstored[f.id] = 2, arrived // the map's and the flight's
	delete(f.retired, f.id)
	if f.access.Pin == nil || !slices.Equal(f.honoured[f.id].pin, arrived.files) {
		delete(f.honoured, f.id)
	}
	if f.entry != nil {
		f.entry.release()
	}
	f.entry = arrived
	f.mu.Unlock()
	f.Changed(f.id)
	f.Logger.Debug("fetched", "id", f.id.String(), "source", source.Name())
	return nil
}

// fetchInto returns nil, and no error, if the source confirmed f.entry.
func (f *flight) fetchInto(stage *store.Folder, source mirror.Source) (*Entry, error) {
	result, err := source.Fetch(f.ctx, f.request(stage, source))
	if err != nil {
		return nil, err
	}
	if result.Unchanged || (f.entry != nil && slices.Equal(result.Content.Files, f.entry.files)) {
		if err := f.checkQuorum(f.entry, source.Canonical); err != nil {
			return nil, err
		}
		f.updateRecord(f.entry, func(record *policy.Record) { f.noteSource(record, source, result) })
		return nil, nil
	}
	if f.record.Permanent && result.Content.Manifest.Lifecycle == atom.Draft {
		return nil, rewrittenError(f.id, "it is now called a draft")
	}
	record := newRecord(result.Content, f.record, f.now())
	if !source.Canonical && f.record.Canonical && !f.record.Permanent {
		record.Permanent = false // or one answer during an outage would freeze a canonical draft for good
	}
	if !source.Canonical && f.record.Permanent { // a mirror may be behind on the lifecycle
		record.CheckedAt = f.record.CheckedAt
		if f.record.Lifecycle.Superseded() {
			record.Lifecycle, record.SupersededBy = f.record.Lifecycle, f.record.SupersededBy
		}
	}
	f.noteSource(&record, source, result)
	arrived, err := f.newEntry(stage, result.Content, result.Scheme, record)
	if err == nil {
		err = f.checkQuorum(arrived, source.Canonical)
	}
	if err == nil && !source.Canonical {
		err = f.checkCovered(result)
	}
	if err != nil {
		return nil, err
	}
	return arrived, nil
}

// checkCovered keeps a mirror from passing off files of its own beside a signed one.
func (f *flight) checkCovered(result fetch.Result) error {
	uncovered := verify.Uncovered(result.Content, result.Scheme)
	if len(uncovered) == 0 || len(f.Trust[f.id.Catalog].Keys) == 0 || f.access.Pin != nil || f.record.Permanent {
		return nil
	}
	return atom.Errorf(atom.BadSignature,
		"no signature covers %q, so a mirror cannot supply the atom; pin it, or have it hashed with `atoms canonicalize`", uncovered[0])
}

func (f *flight) request(stage *store.Folder, source mirror.Source) fetch.Request {
	pin := f.access.Pin
	req := fetch.Request{
		ID: f.id, Stage: stage, MaxSize: f.MaxAtomSize, NoCache: f.access.Refresh,
		AcceptMismatchedDraft: f.AcceptMismatchedDrafts,
	}
	// Sources differ in the undeclared files that they reveal, so known files are asked for by name.
	known := []atom.File(pin)
	if pin == nil && f.record.Permanent {
		known = f.record.Files
	}
	for _, file := range known {
		req.Names = append(req.Names, file.Name)
	}
	if known != nil {
		req.Expect = f.expect
	}
	if f.entry != nil && (pin == nil || pin.Difference(f.entry.files) == "") {
		req.Previous = &fetch.Previous{Files: f.entry.files, Open: f.entry.folder.Open}
		if f.record.Source == portableName(source.Name()) {
			_ = json.Unmarshal(f.record.Validators, &req.Previous.Validators) // without them, all is downloaded
		}
	}
	return req
}

func (f *flight) expect(files []atom.File) error {
	if pin := f.access.Pin; pin != nil {
		if err := CheckPin(f.id, pin, files); err != nil {
			return err
		}
	}
	if f.record.Permanent {
		return checkRemembered(f.id, f.record, files)
	}
	return nil
}

func (c *Cache) noteSource(record *policy.Record, source mirror.Source, result fetch.Result) {
	now := c.now()
	record.Source, record.ValidatedAt, record.Validators = portableName(source.Name()), now, nil
	if len(result.Validators) > 0 {
		record.Validators, _ = json.Marshal(result.Validators) // strings only
	}
	if source.Canonical {
		record.Canonical, record.CheckedAt = true, now
		record.Permanent = record.Permanent || record.Lifecycle.Released()
	}
}

func newRecord(content verify.Content, before policy.Record, at time.Time) policy.Record {
	m := content.Manifest
	return policy.Record{
		Files: content.Files, ContentHash: m.ContentHash, Lifecycle: m.Lifecycle, SupersededBy: m.SupersededBy,
		Permanent: before.Permanent || permanent(m, before),
		CachedAt:  at, ValidatedAt: at, CheckedAt: at, VerifiedAt: at,
	}
}

// updateRecord changes an entry's record, and saves it if the disk allows. The caller holds the atom's locks.
func (c *Cache) updateRecord(e *Entry, change func(*policy.Record)) {
	c.mu.Lock()
	change(&e.record)
	record, onDisk := e.record, c.stored[e.id] == e
	c.mu.Unlock()
	if onDisk {
		lastUse := c.store.LastUse(e.id)
		if c.store.WriteRecord(e.id, record) == nil && !lastUse.IsZero() {
			c.store.Touch(e.id, lastUse)
		}
	}
}
