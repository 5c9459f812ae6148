package fetch

import (
	"context"
	"io"
	"os"
)

// SnapshotStore keeps snapshots between processes. Each has a note, which says how current it is.
// A key is safe as a file name. A store that fails costs only the sharing.
type SnapshotStore interface {
	OpenSnapshot(key string) (*os.File, error)
	SaveSnapshot(key string, content io.Reader) error
	RemoveSnapshot(key string) error
	LoadSnapshotNote(key string) ([]byte, error)
	SaveSnapshotNote(key string, note []byte) error
	// LockSnapshot keeps other processes from downloading the same snapshot meanwhile.
	LockSnapshot(ctx context.Context, key string) (unlock func(), err error)
}
