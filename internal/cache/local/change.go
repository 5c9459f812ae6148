package local

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/verify"
)

// The functions in this file change an atom. Their caller holds the Lock of the Version's Ref, or of the name if they
// take an ID, unless they say otherwise.

// commitRetry is how long a disk that refused an atom is left alone.
const commitRetry = 10 * time.Second

// Stage returns an empty folder to download into. The caller must Discard it, or Add its Version.
func (a *Atoms) Stage() *store.Folder { return a.disk.Stage(a.options.MemorySize) }

// Staged returns a downloaded atom as a Version that is not yet in use.
func (a *Atoms) Staged(stage *store.Folder, content verify.Content, scheme verify.Scheme) (*Version, error) {
	stage.Finish(content.Files)
	return a.newVersion(stage, content, scheme)
}

// Add makes a Staged Version the current one for a Ref, and gives the caller a hold on it.
// It is served from memory or the work area until its Commit.
func (a *Atoms) Add(ref Ref, v *Version, record policy.Record) {
	v.setRecord(record)
	a.inUse.lease(v.Hold(1))
	if a.options.Supervised && v.Mutable() {
		_ = a.keep(v) // Commit will meet the same error.
	}
	if ref.Pin == nil {
		a.forgetRetirement(v.ID)
	}
	a.inUse.add(ref.Key(), v, true)
	a.options.Changed(v.ID)
}

// keep makes content of a staged Version, once.
func (a *Atoms) keep(v *Version) error {
	if v.OnDisk() {
		return nil
	}
	err := a.disk.Keep(v.content, v.folder)
	if err == nil {
		a.inUse.markOnDisk(v)
	}
	return err
}

// KeepInMemory lets the first read of a Version that was just added skip the disk. It needs no lock.
func (a *Atoms) KeepInMemory(v *Version) { a.memory.keepStaged(v.folder, v.Files) }

// Commit puts an Unstored Version in the store. If that fails, it is served on from memory.
// A pinned one also becomes the name's entry if name is not nil, in which case the caller holds that Lock too.
func (a *Atoms) Commit(v *Version, name *policy.Record) (err error) {
	switch {
	case !v.pinned():
		err = a.commitEntry(v, v.Record(), a.disk.Commit)
	case name != nil && name.Permanent:
		if err = a.commitEntry(v, *name, a.disk.Commit); err == nil {
			v.setRecord(*name)
		}
	default:
		err = a.commitContent(v, name)
	}
	if err == nil {
		a.inUse.markCommitted(v)
		a.Touch(v)
		a.Evictor.arrived(v)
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

func (a *Atoms) commitContent(v *Version, name *policy.Record) error {
	if err := a.keep(v); err != nil {
		return err
	}
	if err := a.disk.WriteRecord(v.content, v.Record()); err != nil {
		return err
	}
	if name != nil {
		_ = a.commitEntry(v, *name, a.disk.Commit) // The pin is stored either way.
	}
	v.folder.UseContent(v.content)
	return nil
}

// Place makes a pinned Version that is stored the name's entry too. The caller holds the Lock of the name.
func (a *Atoms) Place(v *Version, record policy.Record) error {
	// If a crash takes the name's record, the pin's keeps the entry from passing for an answer of the sources.
	if !record.Permanent {
		if err := a.disk.SyncRecord(v.content); err != nil {
			return err
		}
	}
	err := a.commitEntry(v, record, a.disk.CommitCopy)
	if err == nil {
		a.Evictor.arrived(v)
	}
	return err
}

func (a *Atoms) commitEntry(v *Version, record policy.Record, commit func(atom.ID, *store.Folder, policy.Record) error) error {
	a.pinIfPermanent(v)
	if a.disk.Has(v.content.Dir()) {
		_ = a.keep(v) // What was kept for a lease may be damaged, and would be a second copy. The entry does without it.
	}
	err := a.displace(v.ID, func() error { return commit(v.ID, v.folder, record) })
	if err == nil && v.pinned() {
		a.forgetRetirement(v.ID)
		a.inUse.invalidate(v.ID, Replaced, isUnpinned)
		a.options.Changed(v.ID)
	}
	return err
}

// pinIfPermanent keeps a permanent entry that next is about to replace, as when its atom.toml comes to say "adopted".
// Pins of such files have no record of their own, so any lock file may need them.
func (a *Atoms) pinIfPermanent(next *Version) {
	if !a.disk.Has(next.ID.String()) {
		return
	}
	before, _ := a.disk.ReadRecord(store.Name(next.ID))
	if !before.Permanent || slices.Equal(before.Files, next.Files) {
		return
	}
	if a.disk.WriteRecord(store.Content(next.ID, before.Files), policy.PinnedRecord(before, policy.Record{})) == nil {
		_ = a.disk.KeepEntry(next.ID, before.Files) // Without it, such a pin needs a source that still has them.
	}
}

func isUnpinned(v *Version) bool { return v.usage.key.IsName() }

// displace runs move, which takes an atom's entry from its place in the store, if it has one.
func (a *Atoms) displace(id atom.ID, move func() error) error {
	if !a.disk.Has(id.String()) {
		return move()
	}
	before, _ := a.disk.ReadRecord(store.Name(id))
	err := move()
	if err == nil {
		a.Evictor.left(store.Content(id, before.Files))
	}
	return err
}

// AwaitCommit returns once a Version that has been served is in the store, or the disk has refused it.
// The caller holds no lock.
func (a *Atoms) AwaitCommit(ctx context.Context, v *Version) {
	// Whoever added the Version keeps the lock until they have tried to commit it.
	if usage := a.inUse.usageOf(v); usage.staged && usage.retryCommitAt.IsZero() {
		if unlock, err := a.locks.Acquire(ctx, usage.key); err == nil {
			unlock()
		}
	}
}

// AwaitCommits is AwaitCommit for every Version.
func (a *Atoms) AwaitCommits(ctx context.Context) {
	for _, key := range a.inUse.staged() {
		if v := a.inUse.hold(key); v != nil {
			a.AwaitCommit(ctx, v)
			v.Release()
		}
	}
}

// Touch notes a use of the Version, for eviction. It needs no lock.
func (a *Atoms) Touch(v *Version) {
	if usage := a.inUse.usageOf(v); !usage.staged && usage.status == Current {
		a.disk.Touch(v.recordKey(), a.options.Now())
	}
}

// Adopt saves the new record of a Version that Load has found. A pinned draft becomes content, to outlast its name.
func (a *Atoms) Adopt(v *Version) {
	if key := v.recordKey(); key.IsName() {
		_ = a.disk.UpdateRecord(key, v.Record()) // If the disk refuses, the next Load adopts it again.
	} else if a.disk.KeepEntry(v.ID, v.Files) == nil && a.disk.WriteRecord(key, v.Record()) == nil {
		v.folder.UseContent(key)
		a.Evictor.arrived(v)
	}
}

// ChangeRecord changes a Version's record. If the disk refuses, the change lasts while the Version is in use.
// The caller holds the Lock of the name, unless the Version is pinned and not permanent.
func (a *Atoms) ChangeRecord(v *Version, change func(policy.Record) policy.Record) {
	key := v.recordKey()
	onDisk, _ := a.disk.ReadRecord(key)
	v.takeNewer(onDisk)
	v.setRecord(change(v.Record()))
	// Another process may have replaced or retired the name.
	if onDisk.Retirement == "" && slices.Equal(onDisk.Files, v.Files) && key == v.recordKey() {
		_ = a.disk.UpdateRecord(key, v.Record())
	}
}

// RemoveEntry takes away the files under an atom's name, and leaves its record.
func (a *Atoms) RemoveEntry(id atom.ID, status Status) error {
	a.inUse.invalidate(id, status, isUnpinned)
	defer a.options.Changed(id)
	return a.displace(id, func() error { return a.disk.Remove(id) })
}

// Discard removes an entry that may be fetched again. Its files' digests, if it is permanent,
// and any retirement are remembered.
func (a *Atoms) Discard(id atom.ID) error {
	record, err := a.Record(id)
	if err != nil {
		return err
	}
	if record.Lasting() {
		_ = a.disk.SyncRecord(store.Name(id)) // A disk that cannot sync needs the room all the more.
		return a.RemoveEntry(id, Replaced)
	}
	return a.Forget(id, Replaced)
}

// Forget removes an atom's entry and its record, and leaves its pinned content.
func (a *Atoms) Forget(id atom.ID, status Status) error {
	a.forgetRetirement(id)
	if err := a.RemoveEntry(id, status); err != nil {
		return err
	}
	return a.disk.DeleteRecord(store.Name(id))
}

// Unpin removes pinned content. Whoever holds it can still read it.
func (a *Atoms) Unpin(key store.Key) error {
	a.inUse.invalidate(key.ID, Replaced, func(v *Version) bool { return v.content == key && !isUnpinned(v) })
	defer a.options.Changed(key.ID)
	defer a.Evictor.left(key)
	return a.disk.Unpin(key)
}

// unpinAll is for an atom that is purged or retired.
func (a *Atoms) unpinAll(id atom.ID) (err error) {
	a.inUse.invalidate(id, Removed, func(*Version) bool { return true })
	for _, key := range a.disk.Pins(id) {
		err = cmp.Or(err, a.Unpin(key))
	}
	return err
}

// Purge removes all that the store has of an atom.
func (a *Atoms) Purge(id atom.ID) error { return cmp.Or(a.unpinAll(id), a.Forget(id, Removed)) }

// Retire saves the record of a retirement, and only then removes the files, so that a crash cannot undo it.
func (a *Atoms) Retire(id atom.ID, record policy.Record) {
	name := store.Name(id)
	before, _ := a.Record(id)
	if a.disk.Has(name.Dir()) { // Only the old record tells which files those who hold them must keep.
		a.disk.KeepIfEntryHas(store.Content(id, before.Files))
	}
	save := func() error { return cmp.Or(a.disk.WriteRecord(name, record), a.disk.SyncRecord(name)) }
	err := save()
	_, _ = a.unpinAll(id), a.RemoveEntry(id, Removed) // The atom is refused either way.
	a.Evictor.left(store.Content(id, before.Files))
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
