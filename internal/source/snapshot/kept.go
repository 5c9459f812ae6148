package snapshot

import (
	"encoding/json"
	"io"
	"sync"
	"time"

	"github.com/atomcache/atomcache/internal/source/archive"
	"github.com/atomcache/atomcache/internal/source/catalog"
)

// openTime is how long a snapshot stays open, and its index in memory, before it must be read from the store again.
const openTime = time.Minute

// note says how current a snapshot is.
type note struct {
	Checksum    uint32    `json:"crc32"` // of the snapshot that it is about
	Validator   string    `json:"validator,omitempty"`
	ValidatedAt time.Time `json:"validated_at"`
	// Next is the checksum of a snapshot that is about to take the place of the first, and so is at least as current.
	Next uint32 `json:"next_crc32,omitempty"`
}

func (n note) isAbout(s *Snapshot) bool {
	return s != nil && (s.checksum == n.Checksum || (n.Next != 0 && s.checksum == n.Next))
}

// Handle is one use of a snapshot, which the caller must Release.
type Handle struct {
	*Snapshot
	// ValidatedAt is when the upstream last gave or confirmed the snapshot.
	ValidatedAt time.Time
	// JustValidated says that this happened while the caller waited.
	JustValidated bool

	validator string
}

// kept is the latest snapshot of one upstream, in the store and in memory. It uses no network.
type kept struct {
	key   string
	store Store // may be nil

	mu          sync.Mutex
	note        note
	open        *Snapshot
	noteUnsaved bool              // The store would not take the note, so its own is out of date.
	zipUnsaved  bool              // The store would not take the snapshot, so it must stay open.
	omissions   []catalog.Finding // of the snapshot that was open last
}

// get reads the note each time, since another process may have replaced or removed the snapshot.
func (k *kept) get() (Handle, bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.noteUnsaved {
		k.note = k.loadNote()
	}
	if !k.note.isAbout(k.open) {
		k.setOpen(k.loadSnapshot(k.note))
	}
	if k.open == nil {
		return Handle{}, false
	}
	return k.handleOf(k.open), true
}

func (k *kept) handleOf(s *Snapshot) Handle {
	s.users.Add(1)
	return Handle{Snapshot: s, ValidatedAt: k.note.ValidatedAt, validator: k.note.Validator}
}

func (k *kept) loadNote() (n note) {
	if k.store == nil {
		return note{}
	}
	if data, err := k.store.LoadSnapshotNote(k.key); err != nil || json.Unmarshal(data, &n) != nil {
		return note{}
	}
	return n
}

// loadSnapshot returns nil if the store lacks the snapshot that a note is about, or has a damaged copy.
func (k *kept) loadSnapshot(n note) *Snapshot {
	if k.store == nil || n == (note{}) {
		return nil
	}
	file, err := k.store.OpenSnapshot(k.key)
	if err != nil {
		return nil
	}
	size, _ := file.Seek(0, io.SeekEnd) // Without its size, the file will not open as a zip.
	s, err := open(file, size)
	if err == nil && !n.isAbout(s) {
		s.Release()
		return nil
	}
	return s
}

// setOpen takes over one use of s, which may be nil. It is called with k.mu held.
func (k *kept) setOpen(s *Snapshot) {
	if k.open != nil {
		k.open.Release()
	}
	if k.open, k.zipUnsaved = s, false; s == nil {
		return
	}
	k.omissions = s.Omissions
	checksum := s.checksum // The timer must not keep s itself in memory.
	time.AfterFunc(openTime, func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		if k.open != nil && k.open.checksum == checksum && !k.zipUnsaved {
			k.setOpen(nil)
		}
	})
}

// replace takes over a newly packed snapshot.
func (k *kept) replace(packed *archive.Spool, validator string, at time.Time) (Handle, error) {
	s, err := open(packed, packed.Size())
	if err != nil {
		return Handle{}, err
	}
	k.announce(s)
	saved := k.store != nil && k.store.SaveSnapshot(k.key, io.NewSectionReader(packed, 0, packed.Size())) == nil
	if saved {
		s.stored, _ = k.store.OpenSnapshot(k.key) // The store spares a snapshot that is open.
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.setOpen(s)
	k.zipUnsaved = !saved
	k.setNote(note{Checksum: s.checksum, Validator: validator, ValidatedAt: at.UTC()})
	return k.handleOf(s), nil
}

// announce makes the stored note fit both the stored snapshot and the next, since a crash may come between
// the saving of that and of its own note. A validator would fit only one of them.
func (k *kept) announce(next *Snapshot) {
	stored := k.loadNote()
	if current := k.loadSnapshot(stored); current != nil {
		defer current.Release()
		data, _ := json.Marshal(note{Checksum: current.checksum, ValidatedAt: stored.ValidatedAt, Next: next.checksum})
		_ = k.store.SaveSnapshotNote(k.key, data) // Without it, such a crash costs a download.
	}
}

// confirm notes that the snapshot of a handle is still current.
func (k *kept) confirm(held Handle, validator string, at time.Time) Handle {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.setNote(note{Checksum: held.checksum, Validator: validator, ValidatedAt: at.UTC()})
	return k.handleOf(held.Snapshot)
}

func (k *kept) setNote(n note) {
	data, _ := json.Marshal(n) // It holds only strings and the present time.
	k.note, k.noteUnsaved = n, k.store == nil || k.zipUnsaved || k.store.SaveSnapshotNote(k.key, data) != nil
}

func (k *kept) close() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.setOpen(nil)
	k.noteUnsaved = false
}
