package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func manyFiles(t *testing.T) (s *Store, dir string, names []string) {
	dir = t.TempDir()
	for i := range 3*syncsPerCall + 1 {
		names = append(names, fmt.Sprint(i))
		Files{names[i]: "text"}.Write(t, dir)
	}
	return open(t, dir), dir, names
}

func TestALargeBatchIsSyncedAtOnce(t *testing.T) {
	s, _, names := manyFiles(t)
	outcomes := s.syncAtOnce(append(names, "."))
	if len(outcomes) == 0 && os.Getenv("CI") != "true" {
		t.Skip("this kernel refuses an asynchronous fsync")
	}
	Equal(t, "files and folders synced", len(outcomes), len(names)+1)
	for _, err := range outcomes {
		Check(t, err)
	}
}

func TestAFileThatCannotBeSyncedFailsAlone(t *testing.T) {
	for _, position := range []int{0, 1, syncsPerCall, 3 * syncsPerCall} {
		for bad, want := range map[string]error{"missing": fs.ErrNotExist, "fifo": unix.EINVAL} {
			s, dir, names := manyFiles(t)
			Check(t, unix.Mkfifo(dir+"/fifo", 0o644))
			names[position] = bad
			for i, err := range s.syncAll(names) {
				if i != position {
					Check(t, err)
				} else if !errors.Is(err, want) {
					t.Errorf("%s at %d: got %v, want %v", bad, position, err, want)
				}
			}
		}
	}
}

func TestEachFileOfASmallBatchIsSynced(t *testing.T) {
	s, _, names := manyFiles(t)
	for _, count := range []int{minParallelSyncs - 1, minParallelSyncs} {
		failures := s.syncAll(append(names[:count-1:count-1], "missing"))
		Check(t, errors.Join(failures[:count-1]...))
		Equal(t, "the last one failed", errors.Is(failures[count-1], fs.ErrNotExist), true)
	}
}
