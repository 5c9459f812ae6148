package cache

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/internal/testing/modeltest"
)

// modelled presents a rig to the model test.
type modelled struct{ r *rig }

type heldEntry struct{ *Entry }

func (h heldEntry) Read() (Files, error) { return readEntry(h.Entry) }
func (h heldEntry) Close()               { h.Release() }

func (m modelled) Open(id string, _ bool) (modeltest.Handle, syscall.Errno) {
	e, err := m.r.get(id, Request{})
	errnos := map[atom.Kind]syscall.Errno{"": 0, atom.NotFound: syscall.ENOENT, atom.Withdrawn: syscall.EACCES, atom.Unreachable: syscall.EHOSTUNREACH}
	if errno, ok := errnos[atom.KindOf(err)]; ok {
		return heldEntry{e}, errno
	}
	return nil, syscall.EIO
}

func (m modelled) Cached() (names []string) {
	for _, id := range Must(m.r.Listing.Cached()) {
		names = append(names, id.String())
	}
	return names
}

func (m modelled) Purge(id string) { Must(m.r.Upkeep.Purge(m.r.t.Context(), ID(id))) }
func (m modelled) Prune()          { Must(m.r.Upkeep.Prune(m.r.t.Context())) }

func (m modelled) Fetch(id string, offline bool) {
	req := Request{Command: true, RefreshSince: time.Now()}
	if offline {
		req = Request{Command: true, Guest: true, Offline: true}
	}
	_, _ = m.r.read(id, req)
}

func (m modelled) Advance(by time.Duration) bool {
	m.r.clock.Advance(by)
	return true
}

func (m modelled) Restart(_ time.Duration, damage string) {
	m.r.stop()
	if damage != "" {
		Files{"a.txt": "damaged"}.Write(m.r.t, m.r.path(damage))
	}
	m.r.start()
}

func (m modelled) Close() {
	m.r.Close(m.r.t.Context()) // also waits for a list of mirrors, which passes through the work area
	if held := m.r.local.Held(); held > 0 {
		m.r.t.Errorf("%d entries are still held", held)
	}
	for _, key := range Must(m.r.disk.AllPins()) { // A permanent entry that was replaced stays, for pins that may need it.
		Equal(m.r.t, "a draft is kept", Must(m.r.disk.ReadRecord(key)).Lifecycle == atom.Draft, false)
		Check(m.r.t, m.r.disk.Unpin(key))
	}
	Equal(m.r.t, "kept and never deleted", filesBelow(m.r.root+"/.state/content"), Files{})
	for name, content := range filesBelow(m.r.root + "/.state/work") {
		Equal(m.r.t, "left in "+name, strings.Trim(content, "\x00"), "")
	}
	m.r.stop()
	Check(m.r.t, os.RemoveAll(m.r.root))
}

func filesBelow(dir string) Files {
	files, _ := Read(os.DirFS(dir))
	return files
}

func TestModel(t *testing.T) {
	modeltest.Check(t, 100, 10_000, func(origin *Origin) modeltest.System { return modelled{rigOn(t, origin)} })
}

type idlePurge struct{ modelled }

func (idlePurge) Purge(string) {}

// amnesiac loses its records, and with them remembered hashes and retirements.
type amnesiac struct{ modelled }

func (a amnesiac) Prune() { Check(a.r.t, os.RemoveAll(a.r.root+"/.state/records")) }

// fickle gives a handle whatever the ID stands for at the time of the read.
type fickle struct{ modelled }

type fickleHandle struct {
	modeltest.Handle
	r  *rig
	id string
}

func (h fickleHandle) Read() (Files, error) { return h.r.read(h.id, Request{}) }

func (f fickle) Open(id string, checks bool) (modeltest.Handle, syscall.Errno) {
	handle, errno := f.modelled.Open(id, checks)
	return fickleHandle{handle, f.r, id}, errno
}

func TestModelCatchesPlantedFaults(t *testing.T) {
	setting := func(change func(*Options)) func(*Origin) modeltest.System {
		return func(o *Origin) modeltest.System { return modelled{rigOn(t, o, change)} }
	}
	for fault, start := range map[string]func(*Origin) modeltest.System{
		"drafts never expire":     setting(func(o *Options) { o.DraftTTL = -1 }),
		"drafts expire at once":   setting(func(o *Options) { o.DraftTTL = 0 }),
		"no stale drafts":         setting(func(o *Options) { o.Stale = policy.StaleNever }),
		"no lifecycle check":      setting(func(o *Options) { o.LifecycleCheck = -1 }),
		"purge does nothing":      func(o *Origin) modeltest.System { return idlePurge{modelled{rigOn(t, o)}} },
		"prune takes all records": func(o *Origin) modeltest.System { return amnesiac{modelled{rigOn(t, o)}} },
		"open files change":       func(o *Origin) modeltest.System { return fickle{modelled{rigOn(t, o)}} },
	} {
		caught := false
		for seed := 0; seed < 2000 && !caught; seed++ {
			caught = modeltest.Run(t, modeltest.Histories().Example(seed), start) != nil
		}
		Equal(t, "caught: "+fault, caught, true)
	}
}
