package local

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/store"
	"github.com/atomcache/atomcache/verify"
)

// The functions in this file change an atom. Their caller holds its Lock, unless they say otherwise.

// commitRetry is how long a disk that refused an atom is left alone.
const commitRetry = 10 * time.Second

// Stage returns an empty folder to download into. The caller must Discard it, or Add its Version.
func (a *Atoms) Stage() *store.Folder { return a.disk.Stage(a.options.MemorySize) }

// Staged returns a downloaded atom as a Version that is not yet in use.
func (a *Atoms) Staged(stage *store.Folder, content verify.Content, scheme verify.Scheme) (*Version, error) {
	stage.Keep(content.Files)
	return a.newVersion(stage, content, scheme)
}

// Add makes a Staged Version the current one, and gives the caller a hold on it.
// It is served from memory or the work area until its Commit.
func (a *Atoms) Add(v *Version, record policy.Record) {
	v.setRecord(record)
	a.forgetRetirement(v.ID)
	a.inUse.addStaged(v)
	a.options.Changed(v.ID)
}

// KeepInMemory lets the first read of a Version that was just added skip the disk. It needs no lock.
func (a *Atoms) KeepInMemory(v *Version) { a.memory.keepStaged(v.folder, v.Files) }

// Commit puts an Unstored Version in the store. If that fails, it is served on from memory.
func (a *Atoms) Commit(v *Version) error {
	record := v.Record()
	err := a.displace(v.ID, func(old *store.Folder) error { return a.disk.Commit(v.ID, v.folder, record, old) })
	if err == nil {
		a.inUse.markStored(v)
		a.Touch(v)
		return nil
	}
	first, dropped := a.inUse.markMemoryOnly(v, a.options.Now().Add(commitRetry))
	if first {
		a.options.Logger.Warn("the atom could not be stored, and is served from memory", "id", v.ID.String(), "cause", err)
	}
	for _, id := range dropped {
		a.options.Changed(id)
	}
	return err
}

// AwaitCommit returns once an atom that has been served is in the store, or the disk has refused it.
// The caller holds no lock.
func (a *Atoms) AwaitCommit(ctx context.Context, id atom.ID) {
	v := a.inUse.hold(id)
	defer v.Release()
	if v == nil {
		return
	}
	// Whoever added the Version keeps the lock until they have tried to commit it.
	if usage := a.inUse.usageOf(v); usage.place == unstored && usage.retryCommitAt.IsZero() {
		if unlock, err := a.LockInProcess(id)(ctx); err == nil {
			unlock()
		}
	}
}

// Touch notes a use of the Version, for eviction. It needs no lock.
func (a *Atoms) Touch(v *Version) {
	if a.inUse.usageOf(v).place == stored {
		a.disk.Touch(v.ID, a.options.Now())
	}
}

// SaveRecord changes a Version's record. If the disk refuses, the change lasts while the Version is in use.
func (a *Atoms) SaveRecord(v *Version, record policy.Record) {
	v.setRecord(record)
	if a.inUse.usageOf(v).place == stored {
		_ = a.disk.UpdateRecord(v.ID, record)
	}
}

// displace runs move, which takes an atom's entry from its place in the store, and keeps the
// files readable for those who hold them.
func (a *Atoms) displace(id atom.ID, move func(old *store.Folder) error) error {
	if a.disk.Has(id.String()) {
		a.options.Leaving(id)
	}
	var folder *store.Folder
	if old := a.inUse.holdStored(id); old != nil {
		defer old.Release()
		folder = old.folder
	}
	if err := move(folder); err != nil {
		return err
	}
	a.inUse.forgetStored(id)
	a.options.Left(id)
	return nil
}

// Remove takes away an atom's files, and leaves its record.
func (a *Atoms) Remove(id atom.ID, status Status) error {
	a.inUse.invalidate(id, status)
	defer a.options.Changed(id)
	return a.displace(id, func(old *store.Folder) error { return a.disk.Remove(id, old) })
}

// Discard removes an atom that may be fetched again. Its files' digests, if it is permanent,
// and any retirement are remembered.
func (a *Atoms) Discard(id atom.ID) error {
	record, err := a.Record(id)
	if err != nil {
		return err
	}
	if record.Lasting() {
		_ = a.disk.SyncRecord(id) // A disk that cannot sync needs the room all the more.
		return a.Remove(id, Outdated)
	}
	if err := a.Remove(id, Outdated); err != nil {
		return err
	}
	return a.disk.DeleteRecord(id)
}

// Purge removes an atom and its record.
func (a *Atoms) Purge(id atom.ID) error {
	a.forgetRetirement(id)
	if err := a.Remove(id, Withdrawn); err != nil {
		return err
	}
	return a.disk.DeleteRecord(id)
}

// Retire saves the record of a retirement, and only then removes the files, so that a crash cannot undo it.
func (a *Atoms) Retire(id atom.ID, record policy.Record) {
	before, _ := a.Record(id)
	save := func() error { return cmp.Or(a.disk.WriteRecord(id, record), a.disk.SyncRecord(id)) }
	err := save()
	_ = a.Remove(id, Withdrawn) // The atom is refused either way.
	if err != nil {
		err = save() // A full disk may have room now.
	}
	if err != nil {
		a.mu.Lock()
		a.unsavedRetirements[id] = record
		a.mu.Unlock()
		a.options.Logger.Warn("the retirement could not be recorded, and lasts only as long as this process",
			"id", id.String(), "cause", err)
	} else if before.Exists() {
		a.options.Logger.Warn("the atom was retired at its source, and is removed", "id", id.String())
	}
}

// UnsavedRetirements lists the retired atoms whose record the disk refused. It needs no lock.
func (a *Atoms) UnsavedRetirements() []atom.ID {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Collect(maps.Keys(a.unsavedRetirements))
}

func (a *Atoms) forgetRetirement(id atom.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.unsavedRetirements, id)
}
