package store

import (
	"context"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A snapshot is a whole catalog, as an archive or a git repository gave it. It is kept as
// <key>.zip, beside a note, <key>.json, that says how current it is. The store reads neither.
const snapshotsDir = stateDir + "/snapshots"

func snapshotPath(key string) string     { return snapshotsDir + "/" + key + ".zip" }
func snapshotNotePath(key string) string { return snapshotsDir + "/" + key + ".json" }

// The jobs of an earlier release kept each pinned draft as a snapshot, whose key is this and the digest.
const savedDraftPrefix = "pin-"

// OpenSavedDraft opens such a snapshot.
func (s *Store) OpenSavedDraft(key Key) (*os.File, error) {
	return s.OpenSnapshot(savedDraftPrefix + hex.EncodeToString(key.Digest[:]))
}

// savedDraft returns the content that a snapshot holds, without its ID, if it is such a draft.
func savedDraft(snapshot string) (content Key, is bool) {
	digest, is := strings.CutPrefix(snapshot, savedDraftPrefix)
	is = is && content.Digest.UnmarshalText([]byte(digest)) == nil
	return content, is
}

// Snapshot describes a kept snapshot.
type Snapshot struct {
	Key     string
	Size    int64
	LastUse time.Time // to within a minute; zero for a saved draft that is pinned content too
}

// Snapshots lists the kept snapshots, the least recently used first.
func (s *Store) Snapshots() []Snapshot {
	var snapshots []Snapshot
	entries, _ := s.readDir(snapshotsDir)
	for _, entry := range entries {
		key, isSnapshot := strings.CutSuffix(entry.Name(), ".zip")
		if !isSnapshot {
			continue
		}
		info, err := s.lstat(snapshotPath(key))
		if err != nil {
			continue
		}
		snapshot := Snapshot{Key: key, Size: info.Size, LastUse: modified(info)}
		if content, isDraft := savedDraft(key); isDraft && s.isRecorded(content) {
			snapshot.LastUse = time.Time{}
		}
		snapshots = append(snapshots, snapshot)
	}
	slices.SortFunc(snapshots, func(a, b Snapshot) int { return a.LastUse.Compare(b.LastUse) })
	return snapshots
}

// OpenSnapshot opens a snapshot, and counts that as a use. RemoveUnusedSnapshot spares it until it is closed.
func (s *Store) OpenSnapshot(key string) (*os.File, error) {
	file, err := s.open(snapshotPath(key))
	if err == nil {
		_ = unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB)      // Without it, the snapshot may be downloaded again.
		_ = s.root.Chtimes(snapshotPath(key), time.Time{}, time.Now()) // The root may be read-only.
	}
	return file, err
}

// SnapshotChanges counts the snapshots that this process has saved or removed.
func (s *Store) SnapshotChanges() uint64 { return s.snapshotChanges.Load() }

// SaveSnapshot replaces a snapshot in one atomic step. It does not wait for the disk, since
// a snapshot has checksums and a damaged one is downloaded again.
func (s *Store) SaveSnapshot(key string, content io.Reader) error {
	defer s.snapshotChanges.Add(1)
	return diskError(s.replaceFileFrom(snapshotPath(key), content))
}

// RemoveUnusedSnapshot removes a snapshot and its note, unless some process has it open, or pins files that only it has.
func (s *Store) RemoveUnusedSnapshot(key string) (removed bool, err error) {
	if content, isDraft := savedDraft(key); isDraft && !s.isRecorded(content) && s.PinnedNow()(content) {
		return false, nil
	}
	file, err := s.open(snapshotPath(key))
	if err == nil {
		defer file.Close()
		if errors.Is(flock(file.Fd()), unix.EWOULDBLOCK) {
			return false, nil
		}
	}
	defer s.snapshotChanges.Add(1)
	defer s.removeEmptyParents(snapshotPath(key), stateDir)
	err = errors.Join(s.removeAll(snapshotNotePath(key)), s.removeAll(snapshotPath(key)))
	return err == nil, diskError(err)
}

// ClearSnapshots removes every snapshot.
func (s *Store) ClearSnapshots() error {
	defer s.snapshotChanges.Add(1)
	return diskError(s.removeAll(snapshotsDir))
}

// LoadSnapshotNote returns what SaveSnapshotNote kept.
func (s *Store) LoadSnapshotNote(key string) ([]byte, error) {
	return s.readFile(snapshotNotePath(key))
}

// SaveSnapshotNote replaces a snapshot's note.
func (s *Store) SaveSnapshotNote(key string, note []byte) error {
	return diskError(s.replaceFile(snapshotNotePath(key), note))
}

// LockSnapshot is Lock for a snapshot.
func (s *Store) LockSnapshot(ctx context.Context, key string) (unlock func(), err error) {
	return s.lock(ctx, snapshotsDir+"//"+key+"@") // Every release that shares the root must lock this same name.
}
