package job

import (
	"context"
	"io/fs"
	"math"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/archive"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/daemon"
	"github.com/atomcache/atomcache/internal/store"
)

const (
	// parallelExports stays within the connections that a mount allows one guest, also with many jobs.
	// It also bounds the room that exports take on the job's disk.
	parallelExports = 4
	// A server that is busy or being replaced is asked again, after a pause that doubles.
	maxExportTries   = 6
	firstExportPause = 50 * time.Millisecond
)

// exporter gets atoms from the server of another user's mount.
type exporter struct {
	root    string
	disk    *store.Store // The job's store holds a large export meanwhile, since TMPDIR is often small.
	maxSize int64
	slots   *semaphore.Weighted
}

// export is an atom as the mount has it. Its files are valid until release is called.
type export struct {
	daemon.Exported
	files   fs.FS
	release func()
}

// newExporter takes a maxAtomSize of 0 for no limit.
func newExporter(root string, disk *store.Store, maxAtomSize int64) *exporter {
	e := &exporter{root: root, disk: disk, maxSize: math.MaxInt64, slots: semaphore.NewWeighted(parallelExports)}
	if maxAtomSize > 0 && maxAtomSize < math.MaxInt64-archive.MaxSize {
		e.maxSize = maxAtomSize + archive.MaxSize // This leaves room for the names of the files.
	}
	return e
}

func (e *exporter) get(ctx context.Context, id atom.ID) (export, error) {
	for try := 1; ; try++ {
		got, err := e.getOnce(ctx, id)
		if atom.KindOf(err) != atom.Unreachable || try == maxExportTries {
			return got, err
		}
		select {
		case <-time.After(firstExportPause << (try - 1)):
		case <-ctx.Done():
			return export{}, ctx.Err()
		}
	}
}

func (e *exporter) getOnce(ctx context.Context, id atom.ID) (got export, err error) {
	if err := e.slots.Acquire(ctx, 1); err != nil {
		return export{}, err
	}
	spool := &archive.Spool{CreateFile: e.disk.CreateTemporary}
	got.release = func() {
		_ = spool.Close()
		e.slots.Release(1)
	}
	if got.Exported, err = daemon.Export(ctx, e.root, id, spool, e.maxSize); err == nil {
		got.files, err = e.open(spool, id)
	}
	if err != nil {
		got.release()
	}
	return got, err
}

func (e *exporter) open(spool *archive.Spool, id atom.ID) (fs.FS, error) {
	if spool.Size() == e.maxSize {
		return nil, atom.Errorf(atom.OverLimit, "the atom is over the size limit; raise max_atom_size if you expect that")
	}
	files, err := cache.OpenZip(spool, spool.Size(), id)
	if err != nil {
		return nil, atom.Errorf(atom.Unreachable, "the mount's answer was cut short; see `atoms cache verify %s`", id)
	}
	return files, nil
}
