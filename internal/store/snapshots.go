package store

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// A snapshot is a whole catalog, as an archive or a git repository gave it. It is kept as
// <key>.zip, beside a note, <key>.json, that says how current it is. The store reads neither.
const snapshotsDir = stateDir + "/snapshots"

func snapshotPath(key string) string     { return snapshotsDir + "/" + key + ".zip" }
func snapshotNotePath(key string) string { return snapshotsDir + "/" + key + ".json" }

// Snapshot describes a kept snapshot.
type Snapshot struct {
	Key     string
	Size    int64
	LastUse time.Time // to within a minute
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
		if info, err := s.lstat(snapshotPath(key)); err == nil {
			snapshots = append(snapshots, Snapshot{Key: key, Size: info.Size, LastUse: modified(info)})
		}
	}
	slices.SortFunc(snapshots, func(a, b Snapshot) int { return a.LastUse.Compare(b.LastUse) })
	return snapshots
}

// OpenSnapshot opens a snapshot, and counts that as a use.
func (s *Store) OpenSnapshot(key string) (*os.File, error) {
	file, err := s.open(snapshotPath(key))
	if err == nil {
		_ = s.root.Chtimes(snapshotPath(key), time.Time{}, time.Now()) // The root may be read-only.
	}
	return file, err
}

// SaveSnapshot replaces a snapshot in one atomic step. It does not wait for the disk, since
// a snapshot has checksums and a damaged one is downloaded again.
func (s *Store) SaveSnapshot(key string, content io.Reader) error {
	return diskError(s.replaceFileFrom(snapshotPath(key), copying(content)))
}

// AddSnapshot is a quicker SaveSnapshot for a key that has no whole one. Others may see part of it meanwhile.
func (s *Store) AddSnapshot(key string, write func(io.Writer) error) error {
	s.Prepare() // This marks the root as ours.
	return diskError(s.createOrReplace(snapshotPath(key), write))
}

// RemoveSnapshot removes a snapshot and its note. Whoever is reading it can finish.
func (s *Store) RemoveSnapshot(key string) error {
	if s.root == nil {
		return nil
	}
	err := errors.Join(s.removeAll(snapshotNotePath(key)), s.removeAll(snapshotPath(key)))
	_ = s.root.Remove(snapshotsDir) // This fails, as it should, while others are left.
	return diskError(err)
}

// ClearSnapshots removes every snapshot.
func (s *Store) ClearSnapshots() error { return diskError(s.removeAll(snapshotsDir)) }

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
	return s.Lock(ctx, atom.ID{Catalog: snapshotsDir, Slug: key})
}
