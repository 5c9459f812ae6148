package local

import (
	"context"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/verify"
)

// Found is what this machine has for a Ref: a Version, an error, or neither.
type Found struct {
	Version *Version      // The caller must Release it.
	Err     error         // It is of the kind atom.Corrupt, atom.Withdrawn or atom.Storage.
	Name    policy.Record // It is the name's record as on disk, which may outlive the files.
	Adopted bool          // The Version has a new record, which Adopt is yet to save.

	damaged []store.Key // Content that does not have its digest.
}

// Load verifies an atom's files and puts them in use. Files that are in use already and look
// untouched are hashed again only if rehash is set. The caller holds at least LockInProcess.
func (a *Atoms) Load(ref Ref, rehash bool) Found {
	held := a.inUse.hold(ref.Key())
	defer held.Release()
	name, err := a.liveRecord(ref.ID)
	found := Found{Name: name, Err: err}
	switch {
	case err != nil:
	case held != nil && stillGood(held, ref, name, rehash):
		held.takeName(name)
		return Found{Version: held.Hold(1), Name: name}
	default:
		found = a.scanAndLease(ref, name)
	}

	if held != nil && found.Version != nil && !held.Unstored() && slices.Equal(found.Version.Files, held.Files) {
		// The content is the same, so the kernel can keep what it has cached of the Version in use.
		held.folder.Restamp(found.Version.folder)
		if held.takeNewer(name); ref.Pin != nil {
			held.setRecord(found.Version.Record())
		}
		found.Version.Release()
		found.Version = held.Hold(1)
		return found
	}
	if held != nil && atom.KindOf(found.Err) != atom.Storage { // Such an error says nothing about the files.
		status := Replaced
		if atom.KindOf(found.Err) == atom.Withdrawn {
			status = Removed
		}
		a.inUse.invalidate(ref.ID, status, func(v *Version) bool { return v == held })
		defer a.options.Changed(ref.ID)
	}
	if found.Version != nil {
		a.inUse.add(ref.Key(), found.Version, false)
	}
	return found
}

// scanAndLease looks again if the files have left before the lease could keep them.
func (a *Atoms) scanAndLease(ref Ref, name policy.Record) Found {
	for try := 1; ; try++ {
		found := a.scan(ref, name)
		for _, key := range found.damaged {
			_ = a.disk.RemoveDamaged(key) // If it stays, a new copy takes its place.
		}
		if found.Version == nil {
			return found
		}
		if a.inUse.lease(found.Version); try == 3 || found.Version.Untouched() {
			return found
		}
		found.Version.Release()
		var err error
		if name, err = a.liveRecord(ref.ID); err != nil {
			return Found{Name: name, Err: err}
		}
	}
}

// HoldOrLoad is Load for a caller that has no lock, and must not wait behind a download of the atom.
// Whoever downloads it has loaded it first, so their Version can be shared.
func (a *Atoms) HoldOrLoad(ctx context.Context, ref Ref) Found {
	for ctx.Err() == nil {
		if held := a.Hold(ref); held != nil {
			return Found{Version: held}
		}
		brief, cancel := context.WithTimeout(ctx, 10*time.Millisecond)
		unlock, err := a.LockInProcess(ref)(brief)
		if cancel(); err == nil {
			defer unlock()
			return a.Load(ref, false)
		}
	}
	return Found{Err: ctx.Err()}
}

// stillGood reports whether a Version in use can be served on without hashing it again.
func stillGood(held *Version, ref Ref, name policy.Record, rehash bool) bool {
	switch {
	case !held.Untouched() || held.CheckPin(ref.Pin) != nil:
		return false
	case held.Unstored():
		return true // What is on disk is its predecessor.
	}
	return !rehash && (!held.recordKey().IsName() || slices.Equal(name.Files, held.Files))
}

// Rehash verifies an atom's files anew, for a report. It takes no lock, and changes nothing.
func (a *Atoms) Rehash(ref Ref) Found {
	found := a.rehashOnce(ref)
	if atom.KindOf(found.Err) == atom.Corrupt {
		return a.rehashOnce(ref) // Without a lock, a replacement in progress can look like damage.
	}
	return found
}

func (a *Atoms) rehashOnce(ref Ref) Found {
	held := a.inUse.hold(ref.Key())
	defer held.Release()
	name, err := a.liveRecord(ref.ID)
	switch {
	case err != nil:
		return Found{Name: name, Err: err}
	case held != nil && held.Unstored():
		return Found{Version: held.Hold(1), Name: name}
	}
	return a.scan(ref, name)
}

// Reopen returns files that were served before, whatever has become of their name. It returns nil if they are gone.
func (a *Atoms) Reopen(id atom.ID, files []atom.File) *Version {
	for _, key := range []store.Key{store.Name(id), store.Content(id, files)} {
		held := a.inUse.hold(key)
		if held != nil && slices.Equal(held.Files, files) && held.Untouched() {
			return held
		}
		held.Release()
	}
	// The entry comes first, since files only ever move from there.
	for _, key := range []store.Key{store.Name(id), store.Content(id, files)} {
		folder, err := a.disk.Scan(key, namesOf(files), a.memory.keep)
		if err == nil && slices.Equal(folder.Files(), files) {
			v := &Version{ID: id, Files: files, content: store.Content(id, files), folder: folder, memory: a.memory, inUse: a.inUse}
			folder.FallBackOn(v.content)
			a.inUse.lease(v.Hold(1))
			return v
		}
	}
	return nil
}

// liveRecord is Record, with a retirement as an error.
func (a *Atoms) liveRecord(id atom.ID) (policy.Record, error) {
	record, err := a.Record(id)
	if record.Retirement != "" {
		err = atom.Errorf(atom.Withdrawn, "%s", record.Retirement)
	}
	return record, err
}

// scan hashes and verifies what the store has for a Ref.
func (a *Atoms) scan(ref Ref, name policy.Record) (found Found) {
	if ref.Pin != nil {
		found = a.scanPinned(ref, name)
	} else if a.disk.Has(ref.ID.String()) {
		found = a.scanEntry(ref.ID, name)
	}
	if kind := atom.KindOf(found.Err); kind != "" && kind != atom.Withdrawn && kind != atom.Storage {
		found.Err = atom.Errorf(atom.Corrupt, "%w", found.Err)
	}
	found.Name = name
	return found
}

// scanEntry goes by the record, and so passes over what other tools have added. Only if the recorded files are not
// there does it look at all of them, in case another tool has written the entry.
func (a *Atoms) scanEntry(id atom.ID, record policy.Record) Found {
	if record.Files != nil {
		folder, err := a.disk.Scan(store.Name(id), namesOf(record.Files), a.memory.keep)
		if err != nil {
			return Found{Err: err}
		} else if slices.Equal(folder.Files(), record.Files) {
			return a.verifyEntry(id, folder, record)
		}
	}
	all, err := a.disk.Names(store.Name(id))
	if err != nil {
		return Found{Err: err}
	}
	withoutLitter := slices.DeleteFunc(slices.Clone(all), func(name string) bool {
		_, recorded := atom.FindFile(record.Files, name)
		return atom.IsLitter(name) && !recorded
	})
	var found Found
	for _, names := range [][]string{withoutLitter, all} {
		folder, err := a.disk.Scan(store.Name(id), names, a.memory.keep)
		if err != nil {
			return Found{Err: err}
		}
		// Without a record to tell, a file that looks like litter may be part of the atom.
		if found = a.verifyEntry(id, folder, record); found.Err == nil || record.Exists() {
			break
		}
	}
	return found
}

func (a *Atoms) verifyEntry(id atom.ID, folder *store.Folder, record policy.Record) Found {
	content, err := a.admit(id, folder)
	if err != nil {
		return Found{Err: err}
	}
	adopt, err := policy.CheckStored(record, content.Manifest, content.Files)
	if err != nil {
		return Found{Err: err}
	}
	v, err := a.verify(folder, content)
	if err != nil {
		return Found{Err: err}
	}
	if adopt {
		record = a.adoptedRecord(content, record)
		// Any tool may have added these, so a canonical source has the last word on them.
		record.Missed = slices.DeleteFunc(verify.Uncovered(content, v.Scheme), func(name string) bool {
			return slices.Contains(content.Manifest.Declared, name)
		})
		if pinned, _ := a.disk.ReadRecord(v.content); pinned.Exists() {
			record = policy.Unconfirmed(pinned) // It may be there for the pin alone.
		}
	}
	v.setRecord(record)
	return Found{Version: v.Hold(1), Adopted: adopt}
}

// scanPinned looks among the content and under the name. Of the copies that the pin allows, which differ at most in
// their atom.toml, it takes the first that has the signatures which are needed, or else the first.
func (a *Atoms) scanPinned(ref Ref, name policy.Record) (best Found) {
	keys := []store.Key{ref.Key(), store.Name(ref.ID)}
	var damaged []store.Key
	for i := 0; i < len(keys); i++ {
		found := a.scanCopy(keys[i], ref, name)
		damaged = append(damaged, found.damaged...)
		v := found.Version
		usable := v != nil && a.options.Rules.Usable(v.State(nil), policy.Terms{}, a.options.Now()) == nil
		if usable || (best.Version == nil && (v != nil || best.Err == nil)) {
			best = found
		}
		if usable {
			break
		} else if i == 1 && ref.Pin.Manifest != nil {
			keys = append(keys, slices.DeleteFunc(a.disk.Pins(ref.ID), func(key store.Key) bool { return key == keys[0] })...)
		}
	}
	best.damaged = damaged
	return best
}

// scanCopy finds nothing if the key's folder has other files than the pin's.
func (a *Atoms) scanCopy(key store.Key, ref Ref, name policy.Record) Found {
	if !a.disk.Has(key.Dir()) {
		return Found{}
	}
	record := name
	if !key.IsName() {
		record, _ = a.disk.ReadRecord(key)
	}
	if record.Exists() && !policy.MayMeet(ref.Pin, record) {
		if !key.IsName() || !a.EntryLacksRecord(key.ID, record) {
			return Found{}
		}
		record = policy.Record{}
	}
	folder, err := a.disk.Scan(key, namesOf(ref.Pin.Files), a.memory.keep)
	if err == nil {
		err = checkIntact(key, record, folder.Files())
	}
	if atom.KindOf(err) == atom.Corrupt && !key.IsName() {
		return Found{Err: err, damaged: []store.Key{key}}
	} else if err != nil {
		return Found{Err: err}
	}
	content, err := a.admit(ref.ID, folder)
	if atom.KindOf(err) == atom.Withdrawn && key.IsName() {
		return Found{Err: err}
	}
	var v *Version
	if err == nil {
		v, err = a.verify(folder, content)
	}
	if err != nil || v.CheckPin(ref.Pin) != nil {
		return Found{}
	}
	if !record.Exists() { // The entry may be there for another pin alone.
		if pinned, _ := a.disk.ReadRecord(v.content); pinned.Exists() && !policy.MayMeet(ref.Pin, pinned) {
			return Found{}
		}
	}
	own, adopt := a.pinnedRecord(v, content, key, record, name)
	v.setRecord(own)
	return Found{Version: v.Hold(1), Adopted: adopt}
}

// EntryLacksRecord reports whether an atom has an entry whose atom.toml is not that of name, which may be zero. Another tool
// has then written the entry, or the records are lost or from an older backup. It needs no lock.
func (a *Atoms) EntryLacksRecord(id atom.ID, name policy.Record) bool {
	if !a.disk.Has(id.String()) {
		return false
	}
	folder, err := a.disk.Scan(store.Name(id), []string{atom.ManifestName}, a.memory.keep)
	return err == nil && len(folder.Files()) == 1 && !slices.Contains(name.Files, folder.Files()[0])
}

func checkIntact(key store.Key, record policy.Record, files []atom.File) error {
	if difference := verify.Pin(record.Files).Difference(files); record.Exists() && difference != "" {
		return atom.Errorf(atom.Corrupt, "not as it was stored: %s", difference)
	} else if !key.IsName() && store.Content(key.ID, files) != key {
		return atom.Errorf(atom.Corrupt, "its files do not have their digest")
	}
	return nil
}

// pinnedRecord is for files that were found at key, whose record is found. It reports whether they are to be adopted.
func (a *Atoms) pinnedRecord(v *Version, content verify.Content, key store.Key, found, name policy.Record) (policy.Record, bool) {
	own, isPinned := found, found.Exists() && !key.IsName()
	switch {
	case isPinned:
	case slices.Equal(name.Files, v.Files):
		own = name
	case key.IsName():
		own = a.adoptedRecord(content, policy.Record{})
	default:
		own = policy.NewRecord(content.Manifest, v.Files, policy.Record{}, a.options.Now())
		own.CheckedAt = time.Time{} // It was kept for a lease, and nothing else is known of it.
	}
	own = policy.PinnedRecord(own, name)
	return own, !isPinned && !own.Permanent
}

// adoptedRecord dates an entry that another tool wrote by its manifest's modification time.
func (a *Atoms) adoptedRecord(content verify.Content, before policy.Record) policy.Record {
	now := a.options.Now()
	_, written := a.disk.Measure(store.Name(content.Manifest.ID))
	if written.After(now) {
		written = now
	}
	record := policy.NewRecord(content.Manifest, content.Files, before, written.UTC())
	record.VerifiedAt = now
	return record
}

// admit reads a folder's manifest, and refuses one that is retired or another atom's.
func (a *Atoms) admit(id atom.ID, folder *store.Folder) (verify.Content, error) {
	content, err := contentOf(a.memory, folder, folder.Files())
	if err == nil {
		err = content.Manifest.Admit(id)
	}
	return content, err
}

// verify checks the content hash.
func (a *Atoms) verify(folder *store.Folder, content verify.Content) (*Version, error) {
	scheme, err := verify.Hash(content)
	if tolerated := scheme == verify.Mismatched && a.options.Rules.ToleratesMismatch(content.Manifest); err != nil && !tolerated {
		return nil, err
	}
	return a.newVersion(folder, content, scheme)
}

func contentOf(memory *memoryTier, folder *store.Folder, files []atom.File) (verify.Content, error) {
	manifestAt, ok := atom.FindFile(files, atom.ManifestName)
	if !ok {
		return verify.Content{}, atom.Errorf(atom.Corrupt, "%q is missing", atom.ManifestName)
	}
	if err := atom.CheckFileNames(namesOf(files)); err != nil {
		return verify.Content{}, err
	}
	manifest, err := memory.manifest(folder, files[manifestAt])
	return verify.Content{Manifest: manifest, Files: files, Open: folder.Open}, err
}

func namesOf(files []atom.File) []string {
	names := make([]string, len(files))
	for i, file := range files {
		names[i] = file.Name
	}
	return names
}
