package cache

import (
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// temporaryPinLifetime is long enough for a job to read what it has fetched.
const temporaryPinLifetime = time.Hour

// pins knows which atoms are pinned: by the mount's lock file, or by a command.
type pins struct {
	lock verify.LockFile // It is nil if the mount has no lock file.
	now  func() time.Time

	mu        sync.Mutex
	temporary map[atom.ID]temporaryPin
	protected map[atom.ID]int // It counts the running commands that need the atom to stay.
}

// temporaryPin is the pin of a `fetch --lock`, as it holds for readers of a mount without a lock file.
// Otherwise the first read of a path that the command printed could replace an expired draft.
type temporaryPin struct {
	pin   *verify.Pinned
	until time.Time
}

func newPins(lock verify.LockFile, now func() time.Time) *pins {
	return &pins{lock: lock, now: now, temporary: map[atom.ID]temporaryPin{}, protected: map[atom.ID]int{}}
}

// forRequest returns the pin that a request is held to, if any.
func (p *pins) forRequest(id atom.ID, req Request) (*verify.Pinned, error) {
	pin, _ := p.forReaders(id)
	switch {
	case p.lock == nil && !req.Guest && (req.Command || req.Pin != nil):
		return req.Pin, nil // The owner's command is not bound by an earlier command's pin.
	case p.lock == nil:
		return pin, nil
	case pin == nil:
		return nil, atom.Errorf(atom.NotPinned,
			"not in the mount's lock file; add it with `atoms cache lock --update`, and then run the job again or `atoms reload`")
	case req.Pin != nil && !slices.Equal(req.Pin.Files, pin.Files):
		return nil, atom.Errorf(atom.PinMismatch,
			"the mount's lock file pins other content (%s); mount with this lock file", req.Pin.Files.Difference(pin.Files))
	}
	return pin, nil
}

// forReaders returns the pin that holds for readers of the mount, if any, and when it ends, if ever.
func (p *pins) forReaders(id atom.ID) (pin *verify.Pinned, until time.Time) {
	if p.lock != nil {
		return p.lock[id], time.Time{}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if temporary, ok := p.temporary[id]; ok && p.now().Before(temporary.until) {
		return temporary.pin, temporary.until
	}
	return nil, time.Time{}
}

func (p *pins) hold(id atom.ID, pin *verify.Pinned) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.temporary[id] = temporaryPin{pin: pin, until: p.now().Add(temporaryPinLifetime)}
}

func (p *pins) release(id atom.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.temporary, id)
}

// releaseUnlessAskedFor ends a temporary pin when new files arrive, unless they were fetched for that pin.
func (p *pins) releaseUnlessAskedFor(id atom.ID, req Request, files []atom.File) {
	if pin, _ := p.forReaders(id); req.Pin == nil || pin == nil || !slices.Equal(pin.Files, files) {
		p.release(id)
	}
}

// protects reports whether eviction must spare an atom.
func (p *pins) protects(id atom.ID) bool {
	pin, _ := p.forReaders(id)
	p.mu.Lock()
	defer p.mu.Unlock()
	return pin != nil || p.protected[id] > 0
}

// protect adds count to the commands that need each of ids to stay.
func (p *pins) protect(ids []atom.ID, count int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// Each command that makes temporary pins comes by here, so this keeps those that have ended from piling up.
	maps.DeleteFunc(p.temporary, func(_ atom.ID, t temporaryPin) bool { return p.now().After(t.until) })
	for _, id := range ids {
		if p.protected[id] += count; p.protected[id] == 0 {
			delete(p.protected, id)
		}
	}
}

type opener func(name string) (verify.Reader, error)

// manifestFor returns the bytes of an atom's atom.toml if a pin needs to look at them, and else nil.
func manifestFor(pin *verify.Pinned, open opener, files []atom.File) []byte {
	if !pin.NeedsManifest(files) {
		return nil
	}
	return readManifest(open, files)
}

// readManifest returns nil if the file cannot be read, which no pin allows.
func readManifest(open opener, files []atom.File) []byte {
	i, ok := atom.FindFile(files, atom.ManifestName)
	if !ok {
		return nil
	}
	file, err := open(atom.ManifestName)
	if err != nil {
		return nil
	}
	defer file.Close()
	data, err := io.ReadAll(io.NewSectionReader(file, 0, files[i].Size))
	if err != nil {
		return nil
	}
	return data
}
