package cache

import (
	"bytes"
	"context"
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/cache/store"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/mirror"
)

const (
	catalog = "model-atoms"
	id      = catalog + "/kind/slug@1.0.0"
)

// rig is a cache with a canonical origin and a clock of its own.
type rig struct {
	*Cache
	t       *testing.T
	root    string
	disk    *store.Store
	origin  *Origin
	clock   Clock
	log     bytes.Buffer
	options Options
}

func newRig(t *testing.T, adjust ...func(*Options)) *rig {
	r := rigOn(t, NewOrigin(t), adjust...)
	t.Cleanup(r.stop)
	return r
}

func rigOn(t *testing.T, origin *Origin, adjust ...func(*Options)) *rig {
	r := &rig{t: t, root: t.TempDir(), origin: origin}
	r.options = Options{Now: r.clock.Now, Logger: slog.New(slog.NewTextHandler(&r.log, nil)), Settings: Settings{
		Rules:      policy.Rules{DraftTTL: time.Hour, Stale: policy.StaleIfUnreachable, LifecycleCheck: 24 * time.Hour},
		MemorySize: 1 << 20,
		Sources:    map[string][]mirror.Source{catalog: {sourceOf(origin, true)}},
	}}
	for _, change := range adjust {
		change(&r.options)
	}
	r.start()
	return r
}

func sourceOf(origin *Origin, canonical bool) mirror.Source {
	return mirror.Source{Source: Must(fetch.New(fetch.Options{Catalog: catalog, URL: origin.URL, Layout: fetch.Cache})), Canonical: canonical}
}

func withMirror(origin *Origin) func(*Options) {
	return func(o *Options) { o.Sources[catalog] = append(o.Sources[catalog], sourceOf(origin, false)) }
}

func (r *rig) start() {
	r.disk = Must(store.Open(r.root))
	r.Cache = New(r.disk, r.options)
}

func (r *rig) stop() {
	r.Close(context.Background())
	_ = r.disk.Close() // a test may have closed it
}

func (r *rig) restart() {
	r.stop()
	r.start()
}

// get returns once the work that it started is done too.
func (r *rig) get(id string, a Request) (*Entry, error) {
	defer r.tasks.Wait()
	return r.Get(r.t.Context(), ID(id), a)
}

func (r *rig) read(id string, a Request) (Files, error) {
	e, err := r.get(id, a)
	if err != nil {
		return nil, err
	}
	defer r.tasks.Wait()
	defer e.Release()
	return readEntry(e)
}

func readEntry(e *Entry) (Files, error) {
	files := Files{}
	for _, file := range e.Files() {
		data := make([]byte, file.Size+1)
		n, err := e.ReadAt(context.Background(), file, data, 0)
		if err != nil {
			return nil, err
		}
		files[file.Name] = string(data[:n])
	}
	return files, nil
}

func (r *rig) want(id string, want Files) {
	r.t.Helper()
	got, err := r.read(id, Request{})
	Check(r.t, err)
	Equal(r.t, id, got, want)
}

func (r *rig) wantRefusal(id string, kind atom.Kind, parts ...string) {
	r.t.Helper()
	_, err := r.read(id, Request{})
	Refused(r.t, err, kind, parts...)
}

// publish puts an atom at the origin and reads it.
func (r *rig) publish(id string, lifecycle atom.Lifecycle, text string) Files {
	r.t.Helper()
	files := r.origin.Publish(id, Simple(id, lifecycle, text))
	r.want(id, files)
	return files
}

func (r *rig) path(id string) string { return filepath.Join(r.root, id) }

// logged stops the cache, since only then is the log at rest.
func (r *rig) logged() string {
	r.stop()
	defer r.start()
	return r.log.String()
}
