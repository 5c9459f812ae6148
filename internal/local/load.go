package local

import (
	"context"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/store"
	"github.com/atomcache/atomcache/verify"
)

// Found is what this machine has of an atom: a Version, an error, or neither.
type Found struct {
	Version *Version      // The caller must Release it.
	Err     error         // It is of the kind atom.Corrupt, atom.Withdrawn or atom.Storage.
	Record  policy.Record // It is as on disk, and may outlive the files.
	Adopted bool          // The Version has a new record, which is yet to be saved.
}

// Load verifies an atom's files and puts them in use. Files that are in use already and look
// untouched are hashed again only if rehash is set. The caller holds at least LockInProcess.
func (a *Atoms) Load(id atom.ID, rehash bool) Found {
	held := a.inUse.hold(id)
	defer held.Release()
	record, err := a.liveRecord(id)
	found := Found{Record: record, Err: err}
	switch {
	case err != nil:
	case held != nil && stillGood(held, record, rehash):
		takeNews(held, record)
		return Found{Version: held.Hold(1), Record: record}
	default:
		found = a.scan(id, record)
	}

	if held != nil && found.Version != nil && !held.Unstored() && slices.Equal(found.Version.Files, held.Files) {
		// The content is the same, so the kernel can keep what it has cached of the Version in use.
		held.folder.Restamp(found.Version.folder)
		takeNews(held, record)
		found.Version = held.Hold(1)
		return found
	}
	if held != nil && atom.KindOf(found.Err) != atom.Storage { // Such an error says nothing about the files.
		status := Outdated
		if atom.KindOf(found.Err) == atom.Withdrawn {
			status = Withdrawn
		}
		a.inUse.invalidate(id, status)
		defer a.options.Changed(id)
	}
	if found.Version != nil {
		a.inUse.markStored(found.Version)
	}
	return found
}

// HoldOrLoad is Load for a caller that has no lock, and must not wait behind a download of the atom.
// Whoever downloads it has loaded it first, so their Version can be shared.
func (a *Atoms) HoldOrLoad(ctx context.Context, id atom.ID) Found {
	for ctx.Err() == nil {
		if held := a.inUse.hold(id); held != nil {
			return Found{Version: held}
		}
		brief, cancel := context.WithTimeout(ctx, 10*time.Millisecond)
		unlock, err := a.LockInProcess(id)(brief)
		if cancel(); err == nil {
			defer unlock()
			return a.Load(id, false)
		}
	}
	return Found{Err: ctx.Err()}
}

// stillGood reports whether a Version in use can be served on without hashing it again.
func stillGood(held *Version, onDisk policy.Record, rehash bool) bool {
	if held.Unstored() {
		return held.Untouched() // What is on disk is its predecessor.
	}
	return !rehash && slices.Equal(onDisk.Files, held.Files) && held.Untouched()
}

// takeNews takes up what another process has learnt about the same files. An older record on disk
// is one that this process could not update.
func takeNews(held *Version, onDisk policy.Record) {
	known := held.Record()
	newer := onDisk.ValidatedAt.After(known.ValidatedAt) || onDisk.CheckedAt.After(known.CheckedAt)
	if newer && slices.Equal(onDisk.Files, held.Files) {
		held.setRecord(onDisk)
	}
}

// Rehash verifies an atom's files anew, for a report. It takes no lock, and changes nothing.
func (a *Atoms) Rehash(id atom.ID) Found {
	found := a.rehashOnce(id)
	if atom.KindOf(found.Err) == atom.Corrupt {
		return a.rehashOnce(id) // Without a lock, a replacement in progress can look like damage.
	}
	return found
}

func (a *Atoms) rehashOnce(id atom.ID) Found {
	held := a.inUse.hold(id)
	defer held.Release()
	record, err := a.liveRecord(id)
	switch {
	case err != nil:
		return Found{Record: record, Err: err}
	case held != nil && held.Unstored():
		return Found{Version: held.Hold(1), Record: record}
	}
	return a.scan(id, record)
}

// liveRecord is Record, with a retirement as an error.
func (a *Atoms) liveRecord(id atom.ID) (policy.Record, error) {
	record, err := a.Record(id)
	if record.Retirement != "" {
		err = atom.Errorf(atom.Withdrawn, "%s", record.Retirement)
	}
	return record, err
}

// scan hashes and verifies the entry in the store.
func (a *Atoms) scan(id atom.ID, record policy.Record) Found {
	recorded := func(name string) bool { _, ok := atom.FindFile(record.Files, name); return ok }
	found := a.scanWithLitter(id, record, recorded)
	if found.Err != nil && !record.Exists() {
		// Without a record to tell, a file that looks like litter may be part of the atom.
		found = a.scanWithLitter(id, record, func(string) bool { return true })
	}
	if kind := atom.KindOf(found.Err); kind != "" && kind != atom.Withdrawn && kind != atom.Storage {
		found.Err = atom.Errorf(atom.Corrupt, "%w", found.Err)
	}
	found.Record = record
	return found
}

// scanWithLitter passes over files such as .DS_Store, unless they are wanted.
func (a *Atoms) scanWithLitter(id atom.ID, record policy.Record, wanted func(name string) bool) Found {
	folder, err := a.disk.Scan(id, wanted, a.memory.keep)
	if folder == nil {
		return Found{Err: err}
	}
	content, err := contentOf(a.memory, folder, folder.Files())
	if err == nil {
		err = content.Manifest.Admit(id)
	}
	if err != nil {
		return Found{Err: err}
	}
	adopt, err := policy.CheckStored(record, content.Manifest, content.Files)
	if err != nil {
		return Found{Err: err}
	}
	scheme, err := verify.Hash(content)
	tolerated := scheme == verify.Mismatched && a.options.Rules.ToleratesMismatch(content.Manifest)
	if err != nil && !tolerated {
		return Found{Err: err}
	}
	v, err := a.newVersion(folder, content, scheme)
	if err != nil {
		return Found{Err: err}
	}
	if adopt {
		record = a.adoptedRecord(content, record)
	}
	v.setRecord(record)
	return Found{Version: v.Hold(1), Adopted: adopt}
}

// adoptedRecord dates an entry that another tool wrote by its manifest's modification time.
func (a *Atoms) adoptedRecord(content verify.Content, before policy.Record) policy.Record {
	now := a.options.Now()
	_, written := a.disk.Measure(content.Manifest.ID)
	if written.After(now) {
		written = now
	}
	record := policy.NewRecord(content.Manifest, content.Files, before, written.UTC())
	record.VerifiedAt = now
	return record
}

func contentOf(memory *memoryTier, folder *store.Folder, files []atom.File) (verify.Content, error) {
	manifestAt, ok := atom.FindFile(files, atom.ManifestName)
	if !ok {
		return verify.Content{}, atom.Errorf(atom.Corrupt, "%q is missing", atom.ManifestName)
	}
	names := make([]string, len(files))
	for i, file := range files {
		names[i] = file.Name
	}
	if err := atom.CheckFileNames(names); err != nil {
		return verify.Content{}, err
	}
	manifest, err := memory.manifest(folder, files[manifestAt])
	return verify.Content{Manifest: manifest, Files: files, Open: folder.Open}, err
}
