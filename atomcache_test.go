package atomcache_test

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/atomcache/atomcache"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// The tests that need a source or a mount are in integration/library_test.go.

// usersEnvironment is the one in which the go command finds its caches.
var usersEnvironment = os.Environ()

// TestMain keeps the examples away from the user's own cache and config, and from the network.
func TestMain(m *testing.M) {
	home := Must(os.MkdirTemp("", "atoms-home-"))
	defer os.RemoveAll(home)
	for name, value := range map[string]string{
		"HOME": home, "ATOMS_CONFIG": os.DevNull, "ATOMS_ROOT": "",
		"HTTPS_PROXY": "http://127.0.0.1:1", "HTTP_PROXY": "http://127.0.0.1:1",
	} {
		if err := os.Setenv(name, value); err != nil {
			panic(err)
		}
	}
	m.Run()
}

func TestItLeavesOutWhatOnlyTheCommandNeeds(t *testing.T) {
	list := exec.Command("go", "list", "-deps", ".")
	list.Env = usersEnvironment
	imports := string(Must(list.Output()))
	Contains(t, imports, "atomcache/internal/cache")
	for _, heavy := range []string{"go-fuse", "cobra", "prometheus"} {
		Equal(t, "imports "+heavy, strings.Contains(imports, heavy), false)
	}
}

func TestAClosedOrZeroCacheGivesErrors(t *testing.T) {
	closed := Must(atomcache.Open(t.Context(), atomcache.Options{}))
	Check(t, closed.Close())
	for _, cache := range []*atomcache.Cache{closed, {}} {
		_, err := cache.Open(".")
		Equal(t, "Open", errors.Is(err, fs.ErrClosed), true)
		_, err = cache.Dir(t.Context(), "example-atoms/guide/hello@1.0.0")
		Equal(t, "Dir", errors.Is(err, fs.ErrClosed), true)
		Check(t, cache.Close())
	}
}

func TestTheContextOfOpenIsForThatCallAlone(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cache := Must(atomcache.Open(ctx, atomcache.Options{}))
	defer cache.Close()
	cancel()
	Contains(t, string(Must(fs.ReadFile(cache, "example-atoms/guide/hello@1.0.0/hello.md"))), "Hello")
	_, err := atomcache.Open(ctx, atomcache.Options{})
	Equal(t, "a later Open", err, context.Canceled)
}
