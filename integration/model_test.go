//go:build linux

package integration

import (
	"errors"
	"io"
	"os"
	"syscall"
	"testing"
	"time"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/internal/testing/modeltest"
)

// mounted presents a real mount to the model test.
type mounted struct{ w *world }

var _ modeltest.Supervised = mounted{}

type openFiles map[string]*os.File

func (o openFiles) Read() (Files, error) {
	files := Files{}
	for name, file := range o {
		data, err := io.ReadAll(io.NewSectionReader(file, 0, 1<<30))
		if err != nil {
			return nil, err
		}
		files[name] = string(data)
	}
	return files, nil
}

func (o openFiles) Close() {
	for _, file := range o {
		_ = file.Close()
	}
}

func (m mounted) Open(id string, checks bool) (modeltest.Handle, syscall.Errno) {
	record := func() string {
		data, _ := m.w.beneath.ReadFile(".state/records/" + id + ".json")
		return string(data)
	}
	before := record()
	defer func() {
		if checks {
			Eventually(m.w.t, "the lifecycle check ends", func() bool { return record() != before })
			m.w.run("cache", "fetch", "--offline", id) // returns once the kernel has heard
		}
	}()
	files := openFiles{}
	for _, name := range []string{"atom.toml", "a.txt", "sub/b.txt"} {
		file, err := os.Open(m.w.path(id, name))
		if errno, failed := errors.AsType[syscall.Errno](err); failed {
			files.Close()
			return nil, errno
		}
		files[name] = file
	}
	return files, 0
}

func (m mounted) Cached() (ids []string) {
	for _, name := range m.w.list(catalog + "/kind") {
		ids = append(ids, catalog+"/kind/"+name)
	}
	return ids
}

func (m mounted) Purge(id string) { m.w.expect(0, "cache", "purge", id) }
func (m mounted) Prune()          { m.w.expect(0, "cache", "prune") }
func (m mounted) Close()          { m.w.close() }

func (m mounted) Crash()  { m.w.killServer() }
func (m mounted) Reload() { m.w.reload() }

func (m mounted) Fetch(id string, offline bool) {
	m.w.run("cache", "fetch", map[bool]string{true: "--offline", false: "--refresh"}[offline], id)
}

// Advance is not possible, since the kernel's timeouts run on the real clock.
func (m mounted) Advance(time.Duration) bool { return false }

func (m mounted) Restart(passed time.Duration, damage string) {
	m.w.unmount()
	m.w.age(passed)
	if damage != "" {
		Files{"a.txt": "damaged"}.Write(m.w.t, m.w.path(damage))
	}
	m.w.expect(0, "mount")
}

func TestModelThroughAMount(t *testing.T) {
	needFUSE(t)
	modeltest.Check(t, 10, 400, func(origin *Origin) modeltest.System {
		w := worldOn(t, origin, noRetries, "cache.not_found_ttl_seconds = 0")
		w.mount()
		return mounted{w}
	})
}
