package modeltest

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/testing/atomtest"
)

// Catalog is the one that the origin serves.
const Catalog = "model-atoms"

// longestPause is more than any source rests and any atom backs off. It passes after each trouble,
// so that the model can leave both out.
const longestPause = 11 * time.Minute

// System is a cache under test, whose one source is the origin that it was started with.
type System interface {
	// Open opens every file of an atom, or gives the errno of the refusal. It waits for the
	// outcome of a lifecycle check if told that one is due.
	Open(id string, checks bool) (Handle, syscall.Errno)
	Cached() []string
	Purge(id string)
	Prune()
	// Fetch runs `cache fetch` with --refresh or, if offline, with --offline. It may fail.
	Fetch(id string, offline bool)
	// Restart stops the system, lets time pass, and starts it again. No handle is open.
	// If damage is an ID, a.txt of its entry is changed meanwhile.
	Restart(passed time.Duration, damage string)
	// Advance lets time pass with handles open, or reports that it cannot.
	Advance(by time.Duration) bool
	Close()
}

// Supervised is a System whose server can be replaced while handles are open. The model expects no difference.
type Supervised interface {
	Crash()
	Reload()
}

// Handle is an atom held open.
type Handle interface {
	Read() (atomtest.Files, error)
	Close()
}

type held struct {
	Handle
	want atomtest.Files
}

type run struct {
	system System
	origin *atomtest.Origin
	states [atoms]state
	held   []held
	now    time.Duration
	outage bool
	texts  int
}

// Run returns the first difference between the system and the model.
func Run(t testing.TB, history []Step, start func(origin *atomtest.Origin) System) error {
	r := &run{origin: atomtest.NewOrigin(t)}
	defer r.origin.Stop()
	r.system = start(r.origin)
	defer r.system.Close()
	defer r.closeHeld()
	for i, step := range history {
		if err := cmp.Or(r.do(step), r.compareListing()); err != nil {
			return fmt.Errorf("step %d of %v: %w", i+1, history[:i+1], err)
		}
	}
	return r.readHeld()
}

func idOf(index int) string { return fmt.Sprintf("%s/kind/atom-%d@1.0.0", Catalog, index) }

// Every third content is too large for the memory tier.
func filesOf(index int, v version) atomtest.Files {
	size := []int{300 << 10, 100, 100}[v.text%3]
	label := fmt.Sprintf("atom %d text %d", index, v.text)
	return atomtest.Atom(idOf(index), v.lifecycle, atomtest.Files{"a.txt": atomtest.Filler(label, size), "sub/b.txt": label})
}

func (r *run) do(step Step) error {
	s, id := &r.states[step.Atom], idOf(step.Atom)
	switch step.Action {
	case Edit, Publish, Rewrite, Deprecate, Retire:
		r.mend(step.Atom)
		r.publish(step)
	case Garble, Blank:
		r.spoil(step)
	case Refresh:
		s.refresh(r.now, r.outage)
		r.system.Fetch(id, false)
	case FetchOffline:
		s.dropIfDamaged()
		r.system.Fetch(id, true)
	case ClockBack:
		r.setClockBack()
	case Crash, Reload:
		if supervised, ok := r.system.(Supervised); ok && step.Action == Crash {
			supervised.Crash()
		} else if ok {
			supervised.Reload()
		}
	case Delete:
		r.mend(step.Atom)
		s.source = version{}
		r.origin.Publish(id, nil)
	case Outage:
		r.toggleOutage()
	case Corrupt:
		if s.damaged = (s.cached != version{}); s.damaged {
			r.restart(0, id)
		}
	case PassHour:
		r.advance(DraftTTL + time.Minute)
	case PassDay:
		r.advance(LifecycleCheck + time.Minute)
	case Read, Hold:
		return r.read(step)
	case ReadHeld:
		return r.readHeld()
	case Purge:
		s.purge()
		r.system.Purge(id)
	case Prune:
		r.system.Prune()
	case Restart:
		r.restart(0, "")
	}
	return nil
}

func (r *run) publish(step Step) {
	source := &r.states[step.Atom].source
	if source.text == 0 || step.Action == Edit || step.Action == Rewrite {
		r.texts++
		source.text = r.texts
	}
	lifecycleAfter := map[Action]atom.Lifecycle{Edit: atom.Draft, Deprecate: atom.Deprecated, Retire: atom.Retired}
	source.lifecycle = cmp.Or(lifecycleAfter[step.Action], atom.Published)
	r.origin.Publish(idOf(step.Atom), filesOf(step.Atom, *source))
}

func (r *run) spoil(step Step) {
	s := &r.states[step.Atom]
	if s.source == (version{}) || s.source.lifecycle == atom.Retired || s.spoilt != "" {
		return
	}
	s.spoilt = step.Action
	name, content := "a.txt", "garbled"
	if step.Action == Blank {
		name, content = atom.ManifestName, ""
	}
	r.origin.Publish(idOf(step.Atom), filesOf(step.Atom, s.source).With(name, content))
}

// mend comes before a source changes again.
func (r *run) mend(index int) {
	if s := &r.states[index]; s.spoilt != "" {
		r.advance(longestPause)
		s.spoilt = ""
	}
}

// setClockBack leaves the times in the records in the future.
func (r *run) setClockBack() {
	const by = -30 * 24 * time.Hour
	r.now += by
	r.system.Advance(by)
	r.restart(by, "")
}

func (r *run) toggleOutage() {
	if r.outage = !r.outage; r.outage {
		r.origin.Break(atomtest.Down)
		return
	}
	r.advance(longestPause)
	r.origin.Break(nil)
}

func (r *run) advance(by time.Duration) {
	if r.now += by; !r.system.Advance(by) {
		r.restart(by, "")
	}
}

func (r *run) restart(passed time.Duration, damage string) {
	r.closeHeld()
	r.system.Restart(passed, damage)
}

func (r *run) read(step Step) error {
	s := &r.states[step.Atom]
	want := s.read(r.now, r.outage)
	handle, errno := r.system.Open(idOf(step.Atom), want.checks)
	if errno == syscall.EACCES && want.checks && s.retired {
		return nil // the check was quicker than the read that started it
	}
	if _, mounted := r.system.(Supervised); mounted && errno != 0 && errno == want.again {
		return nil // after a slow lookup, the kernel asks again within the same call
	}
	if errno == 0 {
		r.held = append(r.held, held{handle, filesOf(step.Atom, want.version)})
	}
	if errno != want.errno {
		return fmt.Errorf("got %q, want %q", errno.Error(), want.errno.Error())
	} else if errno != 0 || step.Action == Hold {
		return nil
	}
	last := r.held[len(r.held)-1]
	r.held = r.held[:len(r.held)-1]
	defer last.Close()
	return last.compare()
}

func (h held) compare() error {
	got, err := h.Read()
	if err == nil && !maps.Equal(got, h.want) {
		return fmt.Errorf("read %.40q, want %.40q", got, h.want)
	}
	return err
}

func (r *run) readHeld() (err error) {
	for _, h := range r.held {
		err = cmp.Or(err, h.compare())
	}
	return err
}

func (r *run) closeHeld() {
	for _, h := range r.held {
		h.Close()
	}
	r.held = nil
}

func (r *run) compareListing() error {
	var want []string
	for i, s := range r.states {
		if s.cached != (version{}) {
			want = append(want, idOf(i))
		}
	}
	if got := r.system.Cached(); !slices.Equal(got, want) {
		return fmt.Errorf("listed %q, want %q", got, want)
	}
	return nil
}
