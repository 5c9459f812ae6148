package local

import (
	"bytes"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/verify"
)

// Version is one verified set of an atom's files. Its bytes never change, and stay readable until its
// last Release, even if the atom is replaced or purged meanwhile. Whoever gets one must Release it.
type Version struct {
	ID     atom.ID
	Files  []atom.File // They are sorted by name.
	Scheme verify.Scheme

	content     store.Key
	folder      *store.Folder
	executables []string
	memory      *memoryTier
	inUse       *inUse
	usage       usage // It is guarded by inUse.mu.

	mu     sync.Mutex // It guards the rest.
	record policy.Record
	copy   policy.Copy
}

// newVersion checks the signatures of files whose content hash has been checked.
// The Version has no record yet, and is not in use.
func (a *Atoms) newVersion(folder *store.Folder, content verify.Content, scheme verify.Scheme) (*Version, error) {
	m := content.Manifest
	signatures, err := a.options.Rules.Trust[m.ID.Catalog].Check(content, scheme)
	if err != nil {
		return nil, err
	}
	v := &Version{
		ID: m.ID, Files: content.Files, Scheme: scheme,
		content: store.Content(m.ID, content.Files), folder: folder, memory: a.memory, inUse: a.inUse,
	}
	folder.FallBackOn(v.content)
	v.copy = policy.Copy{
		Signatures: signatures, UnsignedDraft: m.Lifecycle == atom.Draft && len(m.Signatures) == 0,
		Mismatched: scheme == verify.Mismatched,
	}
	for _, file := range v.Files {
		if IsProgram(a.memory.head(folder, file)) {
			v.executables = append(v.executables, file.Name)
		}
	}
	return v, nil
}

// IsProgram reports whether a file that starts with head is a script with a #! line, or an ELF program.
func IsProgram(head []byte) bool {
	return bytes.HasPrefix(head, []byte("#!")) || bytes.HasPrefix(head, []byte("\x7fELF"))
}

// State returns what the rules need to know of the Version, for a request with this pin, which may be nil.
func (v *Version) State(pin *verify.Pinned) policy.State {
	v.mu.Lock()
	state := policy.State{ID: v.ID, Record: v.record, Copy: new(v.copy)}
	v.mu.Unlock()
	state.Copy.Manifest = ManifestFor(pin, v.Open, v.Files)
	return state
}

// CheckPin returns nil if the Version is what a pin allows.
func (v *Version) CheckPin(pin *verify.Pinned) error {
	return policy.CheckPin(v.ID, pin, v.Files, ManifestFor(pin, v.Open, v.Files))
}

// ManifestFor returns the bytes of an atom's atom.toml if a pin needs to look at them, and else nil.
// It is also nil if the file cannot be read, which no pin allows.
func ManifestFor(pin *verify.Pinned, open func(name string) (verify.Reader, error), files []atom.File) []byte {
	i, ok := atom.FindFile(files, atom.ManifestName)
	if !ok || !pin.NeedsManifest(files) {
		return nil
	}
	file, err := open(atom.ManifestName)
	if err != nil {
		return nil
	}
	defer file.Close()
	data, err := io.ReadAll(io.NewSectionReader(file, 0, files[i].Size))
	if err != nil {
		return nil
	}
	return data
}

// Record returns the Version's record, which may be newer than the one on disk.
func (v *Version) Record() policy.Record {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.record
}

func (v *Version) setRecord(record policy.Record) {
	v.mu.Lock()
	defer v.mu.Unlock()
	record.Files = v.Files // They are equal, and one list in memory does for both.
	v.record = record
}

// takeNewer takes up what another process has learnt about the same files. An older record on disk
// is one that this process could not update.
func (v *Version) takeNewer(onDisk policy.Record) {
	known := v.Record()
	newer := onDisk.ValidatedAt.After(known.ValidatedAt) || onDisk.CheckedAt.After(known.CheckedAt)
	if newer && slices.Equal(onDisk.Files, v.Files) {
		v.setRecord(onDisk)
	}
}

// takeName takes up the record that the atom's name has on disk.
func (v *Version) takeName(name policy.Record) {
	if v.recordKey().IsName() {
		v.takeNewer(name)
	} else if !v.Unstored() {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.record = policy.PinnedRecord(v.record, name)
	}
}

func (v *Version) pinned() bool { return !v.inUse.usageOf(v).key.IsName() }

// recordKey says where the Version's record is kept.
func (v *Version) recordKey() store.Key {
	if v.pinned() && !v.Record().Permanent {
		return v.content
	}
	return store.Name(v.ID)
}

// Digest is that of the files.
func (v *Version) Digest() atom.Digest { return v.content.Digest }

// Mutable reports whether the sources may come to have other files, so that these could not be fetched again.
func (v *Version) Mutable() bool {
	record := v.Record()
	return !record.Permanent && !record.Lifecycle.Released()
}

// Note changes what this process remembers of the Version. change must not block.
func (v *Version) Note(change func(*policy.Copy)) {
	v.mu.Lock()
	defer v.mu.Unlock()
	change(&v.copy)
}

// Executable reports whether a file is a script with a #! line, or an ELF program.
func (v *Version) Executable(file atom.File) bool { return slices.Contains(v.executables, file.Name) }

// Untouched reports whether every file on disk still looks as it did when it was hashed. It reads no content.
func (v *Version) Untouched() bool {
	for _, file := range v.Files {
		if !v.folder.Untouched(file.Name) {
			return false
		}
	}
	return true
}

// ReadAt reads verified bytes; at the file's end it reads fewer, without error.
// Bytes that are damaged on disk give an error of the kind atom.Corrupt.
func (v *Version) ReadAt(file atom.File, p []byte, offset int64) (int, error) {
	if file.Size > store.SmallFile {
		return v.folder.ReadAt(file.Name, p, offset)
	}
	data, err := v.memory.read(v.folder, file)
	return copy(p, data[min(offset, int64(len(data))):]), err
}

// Open returns a reader of one file's verified bytes.
func (v *Version) Open(name string) (verify.Reader, error) { return v.folder.Open(name) }

// Content presents the Version to package verify.
func (v *Version) Content() (verify.Content, error) { return contentOf(v.memory, v.folder, v.Files) }

// Status says whether this is still the Version that its Ref stands for.
func (v *Version) Status() Status { return v.inUse.usageOf(v).status }

// Unstored reports whether the Version waits for its Commit, or the disk has refused it.
func (v *Version) Unstored() bool { return v.inUse.usageOf(v).staged }

// OnDisk reports whether another process could find the Version's files, or once could.
func (v *Version) OnDisk() bool { return v.inUse.usageOf(v).onDisk }

// CommitDue reports whether it is time to offer the disk a Version that it has refused before.
func (v *Version) CommitDue(now time.Time) bool {
	retryAt := v.inUse.usageOf(v).retryCommitAt
	return !retryAt.IsZero() && !now.Before(retryAt)
}

// Hold adds so many holds, each of which needs a Release, and returns v. The caller has one already.
func (v *Version) Hold(holds int) *Version {
	v.inUse.addHolds(v, holds)
	return v
}

// Release ends one hold. It does not block, and does nothing for nil.
func (v *Version) Release() {
	if v != nil {
		v.inUse.addHolds(v, -1)
	}
}
