package modeltest

import (
	"fmt"
	"maps"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

// The second model is of one atom in a repository with two branches, on a root that jobs share. A day passes after
// each change to the repository, so the model needs no clock: what is fresh is what the configured branch has.

// The actions of that model, besides Edit, Rewrite, Retire, Read, Purge and Prune.
const (
	SwitchRef      Action = "switch the source's ref"
	PinHead        Action = "pin the head"
	Propose        Action = "pin a pull request that calls its content published"
	ProposeRetired Action = "pin a pull request that retires the atom"
	RunJob         Action = "run a job"
	RunJobOffline  Action = "run a job offline"
	StartJob       Action = "start a job that reads later"
	FinishJob      Action = "let that job read, offline"
	FetchLock      Action = "cache fetch --lock"
)

// PinnedID is the atom of that model.
var PinnedID = idOf(0)

// SharedRoot is a root under test. Its source is <origin>/{ref}.tar.gz. Each call stands for a process of its own.
type SharedRoot interface {
	SetRef(ref string)
	Advance(by time.Duration)
	// Read reads the atom without a pin, after any lifecycle check that is due.
	Read() (atomtest.Files, error)
	StartJob(pin *verify.Pinned, offline bool) Job
	FetchLock(pin *verify.Pinned) error
	Purge()
	Prune()
	// Plain returns the files at the ID's path.
	Plain() atomtest.Files
}

// Job is a running job under a lock file.
type Job interface {
	Read() (atomtest.Files, error)
	End()
}

// pinModel is the reference.
type pinModel struct {
	heads   [2]version
	ref     int
	retired bool // on both branches, for good

	entry, permanent version
	stored           map[version]bool // as pinned content
	leased           version
}

// read is for a reader without a pin. No pin has any say in what it returns.
func (m *pinModel) read() version {
	if m.permanent == (version{}) {
		m.name(m.heads[m.ref])
	}
	return m.entry
}

func (m *pinModel) name(v version) {
	if m.entry = v; v.lifecycle == atom.Published {
		m.permanent = v
	}
}

func (m *pinModel) has(pin version) bool { return m.entry == pin || m.stored[pin] || m.leased == pin }

// readPinned gives the name only what the head has, and only a command does that in place of an entry.
func (m *pinModel) readPinned(pin version, command bool) {
	if !m.has(pin) && m.heads[m.ref] == pin && m.permanent == (version{}) && (command || m.entry == version{}) {
		m.name(pin)
	}
	m.stored[pin] = m.stored[pin] || m.permanent != pin
}

type pinRun struct {
	pinModel
	root    SharedRoot
	origin  *atomtest.Origin
	texts   int
	pin     version
	waiting Job
}

func commitOf(v version) string { return fmt.Sprintf("%040x", v.text) }

// commit publishes new content under its commit, and under the given refs.
func (r *pinRun) commit(lifecycle atom.Lifecycle, refs ...int) version {
	r.texts++
	v := version{lifecycle, r.texts}
	archive := filesOf(0, v).In("top/" + PinnedID).TarGz(commitOf(v))
	r.origin.Put(commitOf(v)+".tar.gz", archive)
	for _, ref := range refs {
		r.heads[ref] = v
		r.origin.Put(fmt.Sprintf("branch%d.tar.gz", ref), archive)
		r.root.Advance(LifecycleCheck + time.Minute)
	}
	return v
}

func (r *pinRun) pinned() *verify.Pinned {
	return &verify.Pinned{Files: filesOf(0, r.pin).Described(), Commit: commitOf(r.pin)}
}

func (r *pinRun) do(action Action) error {
	switch action {
	case Edit, Rewrite:
		if !r.retired {
			r.commit(map[Action]atom.Lifecycle{Edit: atom.Draft, Rewrite: atom.Published}[action], r.ref)
		}
	case Retire:
		err := r.finishJob()
		r.commit(atom.Retired, 0, 1)
		r.retired = true
		return err
	case SwitchRef:
		r.ref = 1 - r.ref
		r.root.SetRef(fmt.Sprint("branch", r.ref))
	case PinHead:
		r.pin = r.heads[r.ref]
	case Propose:
		r.pin = r.commit(atom.Published)
	case ProposeRetired:
		r.pin = r.commit(atom.Retired)
	case Read:
		got, err := r.root.Read()
		return r.compare(got, err, r.read())
	case Purge:
		r.root.Purge()
		r.entry, r.permanent, r.stored = version{}, version{}, map[version]bool{}
	case Prune:
		r.root.Prune()
		r.stored = map[version]bool{r.leased: r.stored[r.leased]}
	case FinishJob:
		return r.finishJob()
	default:
		return r.usePin(action)
	}
	return nil
}

func (r *pinRun) usePin(action Action) error {
	offline := action == RunJobOffline
	if (offline && (r.retired || !r.has(r.pin))) || (action == StartJob && r.waiting != nil) {
		return nil
	}
	if action == FetchLock {
		return r.fetchLock()
	}
	job := r.root.StartJob(r.pinned(), offline)
	got, err := job.Read()
	if err == nil && action == StartJob {
		r.waiting = r.root.StartJob(r.pinned(), true)
		defer func() { r.leased = r.pin }()
	}
	job.End()
	if r.pin.lifecycle == atom.Retired && !r.retired {
		return wantKind(err, atom.PinMismatch)
	}
	r.readPinned(r.pin, false)
	return r.compare(got, err, r.pin)
}

func (r *pinRun) fetchLock() error {
	err := r.root.FetchLock(r.pinned())
	switch {
	case r.retired:
		return r.compare(nil, err, r.pin)
	case r.pin.lifecycle == atom.Retired:
		return wantKind(err, atom.PinMismatch)
	}
	if r.readPinned(r.pin, true); r.permanent != (version{}) && r.permanent != r.pin {
		return wantKind(err, atom.HashMismatch)
	}
	r.entry = r.pin
	return err
}

func (r *pinRun) finishJob() error {
	if r.waiting == nil {
		return nil
	}
	got, err := r.waiting.Read()
	r.waiting.End()
	pin := r.leased
	r.readPinned(pin, false)
	r.waiting, r.leased = nil, version{}
	return r.compare(got, err, pin)
}

func (r *pinRun) compare(got atomtest.Files, err error, want version) error {
	if r.retired {
		r.entry = version{}
		return wantKind(err, atom.Withdrawn)
	} else if err == nil && !maps.Equal(got, filesOf(0, want)) {
		return fmt.Errorf("read %.40q, want text %d", got, want.text)
	}
	return err
}

func wantKind(err error, kind atom.Kind) error {
	if atom.KindOf(err) != kind {
		return fmt.Errorf("want a refusal of the kind %s, got: %w", kind, err)
	}
	return nil
}

// RunPinned returns the first difference between a root and the second model.
func RunPinned(t testing.TB, history []Action, start func(origin *atomtest.Origin) SharedRoot) error {
	r := &pinRun{origin: atomtest.NewOrigin(t), pinModel: pinModel{stored: map[version]bool{}}}
	defer r.origin.Stop()
	r.root = start(r.origin)
	r.root.SetRef("branch0")
	r.pin = r.commit(atom.Draft, 0)
	r.commit(atom.Draft, 1)
	defer r.finishJob() //nolint:errcheck // After a failure it only has to end.
	for i, action := range append(history, FinishJob) {
		err, want := r.do(action), atomtest.Files{}
		if r.entry != (version{}) {
			want = filesOf(0, r.entry)
		}
		if got := r.root.Plain(); err == nil && !maps.Equal(got, want) {
			err = fmt.Errorf("the ID's path has %.40q, want text %d", got, r.entry.text)
		}
		if err != nil {
			return fmt.Errorf("step %d of %q: %w", i+1, history[:min(i+1, len(history))], err)
		}
	}
	return nil
}

// PinnedHistories generates lists of actions. A retirement is final, so it comes near the end if at all.
func PinnedHistories() *rapid.Generator[[]Action] {
	actions := []Action{
		RunJob, Read, Edit, PinHead, FetchLock, Propose, SwitchRef, RunJob, Read, StartJob, Prune, Edit, FinishJob,
		RunJobOffline, Purge, PinHead, Rewrite, ProposeRetired, Purge,
	}
	return rapid.Custom(func(t *rapid.T) []Action {
		history := rapid.SliceOfN(rapid.SampledFrom(actions), 15, 40).Draw(t, "history")
		return append(append(history, Retire), rapid.SliceOfN(rapid.SampledFrom(actions), 0, 5).Draw(t, "after")...)
	})
}

// CheckPinned is Check for the second model.
func CheckPinned(t *testing.T, short, long int, start func(origin *atomtest.Origin) SharedRoot) {
	check(t, short, long, func(rt *rapid.T) error { return RunPinned(t, PinnedHistories().Draw(rt, "history"), start) })
}
