package store

import (
	"errors"
	"fmt"
	"io/fs"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestAFileThatCannotBeSyncedFailsAlone(t *testing.T) {
	dir := t.TempDir()
	for i := range 3 * parallelSyncs {
		Files{fmt.Sprint(i): "text"}.Write(t, dir)
	}
	Check(t, unix.Mkfifo(dir+"/fifo", 0o644))
	s := open(t, dir)
	for _, count := range []int{minParallelSyncs - 1, minParallelSyncs, 3 * parallelSyncs} {
		for _, position := range []int{0, 1, count - 1} {
			for bad, want := range map[string]error{"missing": fs.ErrNotExist, "fifo": unix.EINVAL} {
				names := make([]string, count)
				for i := range names {
					names[i] = fmt.Sprint(i)
				}
				names[position] = bad
				for i, err := range s.syncAll(names) {
					if i != position {
						Check(t, err)
					} else if !errors.Is(err, want) {
						t.Errorf("%s at %d of %d: got %v, want %v", bad, position, count, err, want)
					}
				}
			}
		}
	}
}
