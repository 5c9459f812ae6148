package store

import (
	"bytes"
	"encoding/json"
	"hash/crc32"
	"path"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
)

// sealed guards against damage: one wrong digit in a remembered digest would refuse an atom for ever.
type sealed struct {
	CRC32  uint32          `json:"crc32"`
	Record json.RawMessage `json:"record"`
}

func recordPath(id atom.ID) string { return recordsDir + "/" + id.String() + ".json" }

// ReadRecord returns the zero Record if the atom's is lost or damaged.
func (s *Store) ReadRecord(id atom.ID) (policy.Record, error) {
	data, err := s.readFile(recordPath(id))
	if transient(err) {
		return policy.Record{}, diskError(err)
	}
	var envelope sealed
	var record policy.Record
	if json.Unmarshal(data, &envelope) != nil || crc32.ChecksumIEEE(envelope.Record) != envelope.CRC32 ||
		json.Unmarshal(envelope.Record, &record) != nil {
		return policy.Record{}, nil
	}
	return record, nil
}

// WriteRecord replaces a record. It may be lost in a power cut until SyncRecord is called,
// which is harmless while there is an entry to rebuild it from.
func (s *Store) WriteRecord(id atom.ID, record policy.Record) error {
	data, err := seal(record)
	if err != nil {
		return err
	}
	return diskError(s.replaceFile(recordPath(id), data))
}

// writeFirstRecord is WriteRecord for an atom that has no entry. Part of a record reads as none, which is what it had.
func (s *Store) writeFirstRecord(id atom.ID, record policy.Record) error {
	data, err := seal(record)
	if err != nil {
		return err
	}
	return diskError(s.createOrReplace(recordPath(id), copying(bytes.NewReader(data))))
}

func seal(record policy.Record) ([]byte, error) {
	body, err := json.Marshal(record)
	if err != nil {
		return nil, err
	}
	data, err := json.Marshal(sealed{crc32.ChecksumIEEE(body), body})
	return append(data, '\n'), err
}

// UpdateRecord is WriteRecord for a change that does not count as a use of the atom.
func (s *Store) UpdateRecord(id atom.ID, record policy.Record) error {
	lastUse := s.LastUse(id)
	err := s.WriteRecord(id, record)
	if err == nil && !lastUse.IsZero() {
		s.Touch(id, lastUse)
	}
	return err
}

// SyncRecord makes a record durable. Call it before removing the entry that it could be rebuilt from.
func (s *Store) SyncRecord(id atom.ID) error {
	for name := recordPath(id); name != stateDir; name = path.Dir(name) {
		if err := s.sync(name); err != nil {
			return diskError(err)
		}
	}
	return nil
}

// DeleteRecord succeeds if there is none.
func (s *Store) DeleteRecord(id atom.ID) error {
	if _, err := s.lstat(recordPath(id)); absent(err) {
		return nil
	}
	defer s.removeEmptyParents(recordPath(id))
	return diskError(s.removeAll(recordPath(id)))
}

// Touch notes a use of the atom as its record's modification time, if the disk allows.
func (s *Store) Touch(id atom.ID, now time.Time) {
	if s.root != nil {
		at := unix.NsecToTimespec(now.UnixNano())
		_ = unix.UtimesNanoAt(s.selfFD, recordPath(id), []unix.Timespec{at, at}, unix.AT_SYMLINK_NOFOLLOW) // as in lstat
	}
}

// LastUse returns the time of the last Touch, or the zero time.
func (s *Store) LastUse(id atom.ID) time.Time {
	if info, err := s.lstat(recordPath(id)); err == nil {
		return modified(info)
	}
	return time.Time{}
}
