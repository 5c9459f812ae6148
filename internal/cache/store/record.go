package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"path"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/internal/cache/policy"
)

// sealed guards against damage: one wrong digit in a remembered digest would refuse an atom for ever.
type sealed struct {
	CRC32  uint32          `json:"crc32"`
	Record json.RawMessage `json:"record"`
}

// ReadRecord returns the zero Record if the atom's is lost or damaged.
func (s *Store) ReadRecord(key Key) (policy.Record, error) {
	data, err := s.readFile(key.recordPath())
	if transient(err) {
		return policy.Record{}, diskError(err)
	}
	var envelope sealed
	var record policy.Record
	if err != nil || json.Unmarshal(data, &envelope) != nil || crc32.ChecksumIEEE(envelope.Record) != envelope.CRC32 ||
		json.Unmarshal(envelope.Record, &record) != nil {
		return policy.Record{}, nil
	}
	return record, nil
}

// WriteRecord replaces a record. It may be lost in a power cut until SyncRecord is called,
// which is harmless while there is an entry to rebuild it from.
func (s *Store) WriteRecord(key Key, record policy.Record) error {
	data, err := seal(record)
	if err != nil {
		return err
	}
	return diskError(s.replaceFile(key.recordPath(), data))
}

// writeFirstRecord is WriteRecord for an atom that has no entry. It spares a new record the temporary file,
// since part of a record reads as none.
func (s *Store) writeFirstRecord(key Key, record policy.Record) error {
	data, err := seal(record)
	if err != nil {
		return err
	}
	if err = s.createFrom(key.recordPath(), bytes.NewReader(data)); errors.Is(err, fs.ErrExist) {
		err = s.replaceFile(key.recordPath(), data)
	}
	return diskError(err)
}

func seal(record policy.Record) ([]byte, error) {
	body, err := json.Marshal(record)
	return fmt.Appendf(nil, `{"crc32":%d,"record":%s}`+"\n", crc32.ChecksumIEEE(body), body), err
}

// UpdateRecord is WriteRecord for a change that does not count as a use of the atom.
func (s *Store) UpdateRecord(key Key, record policy.Record) error {
	lastUse := s.LastUse(key)
	err := s.WriteRecord(key, record)
	if err == nil && !lastUse.IsZero() {
		s.Touch(key, lastUse)
	}
	return err
}

// SyncRecord makes a record durable. Call it before removing the entry that it could be rebuilt from.
func (s *Store) SyncRecord(key Key) error {
	for name := key.recordPath(); name != stateDir; name = path.Dir(name) {
		if err := s.sync(name); err != nil {
			return diskError(err)
		}
	}
	return nil
}

// DeleteRecord succeeds if there is none.
func (s *Store) DeleteRecord(key Key) error {
	if !s.exists(key.recordPath()) {
		return nil
	}
	defer s.removeEmptyParents(key.recordPath(), stateDir)
	return diskError(s.removeAll(key.recordPath()))
}

// Touch notes a use of the atom as its record's modification time, if the disk allows.
func (s *Store) Touch(key Key, now time.Time) {
	if s.root != nil {
		at := unix.NsecToTimespec(now.UnixNano())
		_ = unix.UtimesNanoAt(s.selfFD, key.recordPath(), []unix.Timespec{at, at}, unix.AT_SYMLINK_NOFOLLOW) // as in lstat
	}
}

// LastUse returns the time of the last Touch, or the zero time.
func (s *Store) LastUse(key Key) time.Time {
	if info, err := s.lstat(key.recordPath()); err == nil {
		return modified(info)
	}
	return time.Time{}
}
