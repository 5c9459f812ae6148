//go:build linux

package fusefs_test

import (
	"context"
	"crypto/sha256"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
)

// fakeSource has only the methods of Source. Each of its atoms has one file, a.txt, which holds the slug.
// It refuses one slug, and panics for "poison".
type fakeSource struct{ refused string }

func (fakeSource) HasCatalog(catalog string) bool                         { return catalog == "cat" }
func (fakeSource) List(context.Context, string, string) ([]string, error) { return nil, nil }
func (fakeSource) Space() (fusefs.Space, error)                           { return fusefs.Space{}, nil }

func (s fakeSource) Open(_ context.Context, id atom.ID, _ fusefs.Caller) (fusefs.Atom, error) {
	switch id.Slug {
	case "poison":
		panic("poison")
	case s.refused:
		return nil, atom.Errorf(atom.Withdrawn, "refused")
	}
	return fakeAtom(id.Slug), nil
}

type fakeAtom string

func (a fakeAtom) Files() []atom.File {
	return []atom.File{{Name: "a.txt", Size: int64(len(a)), Digest: sha256.Sum256([]byte(a))}}
}

func (a fakeAtom) ReadAt(_ context.Context, _ atom.File, p []byte, offset int64) (int, error) {
	return copy(p, a[min(offset, int64(len(a))):]), nil
}

func (fakeAtom) CachedAt() time.Time           { return time.Unix(1, 0) }
func (fakeAtom) Attributes() map[string]string { return nil }
func (fakeAtom) ValidFor() time.Duration       { return time.Hour }
func (fakeAtom) Outdated() bool                { return false }
func (fakeAtom) Withdrawn() bool               { return false }
func (fakeAtom) Release()                      {}

type fakeKeeper struct{ fakeSource }

func (fakeKeeper) Keep(fusefs.Version, fusefs.StoredAtom) {}
func (fakeKeeper) Discard(fusefs.Version)                 {}
func (fakeKeeper) DiscardUnless(func(uint64) bool)        {}
func (fakeKeeper) Reopen(v fusefs.Version) fusefs.Reader  { return fakeAtom(v.ID.Slug) }

// mountPoint skips the test where mounting is not possible, except in CI.
func mountPoint(t *testing.T) string {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	_ = device.Close()
	if err == nil && os.Geteuid() != 0 {
		_, err = exec.LookPath("fusermount3")
	}
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatalf("this test needs FUSE: %v", err)
	} else if err != nil {
		t.Skipf("this test needs FUSE: %v", err)
	}
	dir := t.TempDir()
	t.Cleanup(func() { _ = fusefs.Detach(dir) })
	return dir
}

// sh reads the mount from another process, as whoever serves one must. It returns all that the script prints.
func sh(script string) string {
	output, _ := shell(script).CombinedOutput()
	return string(output)
}

func shell(script string) *exec.Cmd {
	cmd := exec.Command("sh", "-c", script)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	return cmd
}
