package cache

import (
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/internal/store"
	"github.com/atomcache/atomcache/verify"
)

// finding is what the cache has of an atom: an entry, a fault, or neither.
type finding struct {
	entry   *Entry
	fault   error         // atom.Corrupt, atom.Withdrawn or atom.Storage
	record  policy.Record // as on disk; it may outlive the entry
	adopted bool          // the entry's record has yet to be written
}

func (c *Cache) readRecord(id atom.ID) (policy.Record, error) {
	c.mu.Lock()
	record, retired := c.retired[id]
	c.mu.Unlock()
	if retired {
		return record, nil
	}
	return c.store.ReadRecord(id)
}

// load finds an atom, and puts its entry in use with a hold. The caller holds the atom's lock in this process.
func (c *Cache) load(id atom.ID, rehash bool) finding {
	held := c.holdCurrent(id)
	found := c.examine(id, func(record policy.Record) *Entry {
		if held == nil || (!c.isUnstored(held) && (rehash || !slices.Equal(record.Files, held.files))) || !held.untouched() {
			return nil
		}
		return held
	})
	if held != nil && found.entry != nil && found.entry != held && !c.isUnstored(held) && slices.Equal(found.entry.files, held.files) {
		held.folder.Restamp(found.entry.folder)
		found.entry = held
	}
	c.mu.Lock()
	changed := held != nil && found.entry != held && atom.KindOf(found.fault) != atom.Storage
	if changed && atom.KindOf(found.fault) == atom.Withdrawn {
		c.demote(id, withdrawn)
	} else if changed {
		c.demote(id, outdated)
	}
	if e := found.entry; e != nil && e != held {
		e.holds, c.stored[id] = 1, e
	} else if e != nil && slices.Equal(found.record.Files, e.files) && newer(found.record, e.record) {
		e.record = found.record
	}
	if held != nil && found.entry != held {
		held.release()
	}
	c.mu.Unlock()
	if changed {
		c.Changed(id)
	}
	return found
}

// newer tells another process's news from a record that this one could not update.
func newer(a, b policy.Record) bool {
	return a.ValidatedAt.After(b.ValidatedAt) || a.CheckedAt.After(b.CheckedAt)
}

// examine verifies the entry on disk, unless reuse offers one in its place. It writes nothing and takes no lock.
func (c *Cache) examine(id atom.ID, reuse func(policy.Record) *Entry) (found finding) {
	if found.record, found.fault = c.readRecord(id); found.fault != nil {
		return found
	} else if found.record.Retirement != "" {
		found.fault = atom.Errorf(atom.Withdrawn, "%s", found.record.Retirement)
		return found
	} else if found.entry = reuse(found.record); found.entry != nil {
		return found
	}
	scan := func(wanted func(name string) bool) error {
		folder, err := c.store.Scan(id, wanted, c.memory.keep)
		if folder != nil {
			found.entry, found.adopted, err = c.verifyStored(id, folder, found.record)
		}
		return err
	}
	err := scan(func(name string) bool { _, recorded := atom.FindFile(found.record.Files, name); return recorded })
	if err != nil && !found.record.Exists() { // what looks like litter may be part of the atom
		err = scan(func(string) bool { return true })
	}
	if kind := atom.KindOf(err); kind == "" || kind == atom.Withdrawn || kind == atom.Storage {
		found.fault = err
	} else {
		found.fault = atom.Errorf(atom.Corrupt, "%w", err)
	}
	return found
}

func (c *Cache) verifyStored(id atom.ID, folder *store.Folder, record policy.Record) (e *Entry, adopted bool, err error) {
	content, err := c.contentOf(folder, folder.Files())
	if err != nil {
		return nil, false, err
	}
	m := content.Manifest
	if err := m.Admit(id); err != nil {
		return nil, false, err
	}
	// Another tool may have refreshed a draft. Only a new hash that matches tells that from damage.
	adopted = !record.Exists() || (!record.Permanent && m.ContentHash != "" && m.ContentHash != record.ContentHash)
	if difference := verify.Pin(record.Files).Difference(content.Files); difference != "" && !adopted {
		return nil, false, atom.Errorf(atom.Corrupt, "not as it was stored: %s", difference)
	}
	scheme, err := verify.Hash(content)
	if err != nil && (scheme != verify.Mismatched || m.Lifecycle != atom.Draft || !c.AcceptMismatchedDrafts) {
		return nil, false, err
	}
	if adopted {
		_, written := c.store.Measure(id)
		if written.After(c.now()) {
			written = c.now()
		}
		record = newRecord(content, record, written.UTC())
		record.VerifiedAt = c.now()
	}
	e, err = c.newEntry(folder, content, scheme, record)
	return e, adopted, err
}

func (c *Cache) contentOf(folder *store.Folder, files []atom.File) (verify.Content, error) {
	i, ok := atom.FindFile(files, atom.ManifestName)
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
	manifest, err := c.memory.manifest(folder, files[i])
	return verify.Content{Manifest: manifest, Files: files, Open: folder.Open}, err
}

func (c *Cache) newEntry(folder *store.Folder, content verify.Content, scheme verify.Scheme, record policy.Record) (*Entry, error) {
	m := content.Manifest
	signers, err := c.Trust[m.ID.Catalog].Signers(content, scheme)
	if err != nil {
		return nil, err
	}
	record.Files = content.Files // one copy serves both
	return &Entry{
		cache: c, id: m.ID, folder: folder, files: content.Files, scheme: scheme, signers: signers,
		unsignedDraft: m.Lifecycle == atom.Draft && len(m.Signatures) == 0, record: record,
	}, nil
}
