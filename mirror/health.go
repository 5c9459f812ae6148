package mirror

import (
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
)

const (
	firstRest     = 30 * time.Second
	longestRest   = 10 * time.Minute
	maxRetryAfter = time.Hour
)

// Health is how a source has done since the Set was made.
type Health struct {
	Catalog      string    `json:"catalog"`
	Source       string    `json:"source"`
	Canonical    bool      `json:"canonical"`
	State        string    `json:"state"`    // untried, ok, failing, altering or resting
	Answers      int64     `json:"answers"`  // atoms, and definite refusals
	Failures     int64     `json:"failures"` // all else
	Altered      int64     `json:"altered"`  // the failures of a hash, a pin or a signature
	LastError    string    `json:"last_error,omitempty"`
	RestingUntil time.Time `json:"resting_until,omitzero"`
}

type health struct {
	answers, failures, altered int64
	state                      string
	lastError                  string
	rest                       time.Duration
	restingUntil               time.Time
	retryAt                    time.Time // the source asked not to be asked before this

	// These go by time.Now. One timeout may be a file's, or a moment's. A source hangs if a request that began after it
	// times out too, with no answer between.
	timedOutAt, hungAt time.Time
}

func (h *health) resting(now time.Time) bool { return now.Before(h.restingUntil) }

func (h *health) noteTimeout(askedAt time.Time, err error) (hangs bool) {
	switch {
	case !fetch.SourceDown(err) || !fetch.TimedOut(err):
		h.timedOutAt = time.Time{}
	case h.timedOutAt.IsZero():
		h.timedOutAt = time.Now()
	case askedAt.After(h.timedOutAt):
		h.hungAt, hangs = time.Now(), true
	}
	return hangs
}

// rootMemory is a Memory in a cache root. Of the processes that wait there for each other's downloads, only some meet
// the timeouts themselves, so they tell the rest when a source hangs.
type rootMemory interface {
	SaveFailure(download string, cause *atom.Error)
	FailureSince(download string, since time.Time) *atom.Error
}

func (s *Set) saveHang(m *member, err error) {
	if root, shared := s.options.Memory.(rootMemory); shared {
		root.SaveFailure(s.memoryKey(m), atom.AsError(err))
	}
}

// savedHang returns the last timeout of a source that was found to hang after a command began, and would rest still.
func (s *Set) savedHang(m *member, began time.Time) *atom.Error {
	if root, shared := s.options.Memory.(rootMemory); shared {
		return root.FailureSince(s.memoryKey(m), slices.MaxFunc([]time.Time{began, time.Now().Add(-firstRest)}, time.Time.Compare))
	}
	return nil
}

func (s *Set) resting(m *member) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return m.resting(s.options.Now())
}

// checkMayAsk holds even for a catalog's only source, which is otherwise asked while it rests.
func (s *Set) checkMayAsk(m *member, scope Scope) error {
	s.mu.Lock()
	h, now := m.health, s.options.Now()
	s.mu.Unlock()
	switch left := h.retryAt.Sub(now); {
	case left > 0:
		return atom.Errorf(atom.Unreachable, "not asked for another %s, after: %s", left.Round(time.Second), h.lastError)
	case scope.Began.IsZero() || h.state == "ok": // Another process may have a worse way to the source.
		return nil
	case h.resting(now) && h.hungAt.After(scope.Began):
		return atom.Errorf(atom.Unreachable, "not asked again, after: %s", h.lastError)
	}
	if timeout := s.savedHang(m, scope.Began); timeout != nil {
		return atom.Errorf(atom.Unreachable, "not asked, after another process met: %s", timeout)
	}
	return nil
}

// Health reports on every source, in order of preference.
func (s *Set) Health() []Health {
	members := s.candidates(Scope{})
	s.mu.Lock()
	defer s.mu.Unlock()
	var reports []Health
	for _, m := range members {
		report := Health{
			Catalog: s.options.Catalog, Source: m.Name(), Canonical: m.Canonical, State: m.state,
			Answers: m.answers, Failures: m.failures, Altered: m.altered, LastError: m.lastError,
		}
		if m.resting(s.options.Now()) {
			report.State, report.RestingUntil = "resting", m.restingUntil.UTC().Truncate(time.Second)
		} else if m.state == "" {
			report.State = "untried"
		}
		reports = append(reports, report)
	}
	return reports
}

// record rests a source for an outage only. One bad or slow atom, or a 403 for a mistyped name,
// says little about the next.
func (s *Set) record(m *member, askedAt time.Time, err error) (hangs bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	kind, now := atom.KindOf(err), s.options.Now()
	if kind != atom.Unreachable && !now.Before(m.retryAt) {
		m.rest, m.restingUntil = 0, time.Time{}
	}
	hangs = m.noteTimeout(askedAt, err)
	switch kind {
	case "", atom.NotFound, atom.Withdrawn:
		m.answers++
		m.state = "ok"
		s.learnMirrors(m, now)
		return false
	case atom.HashMismatch, atom.PinMismatch, atom.BadSignature:
		m.altered++
		m.state = "altering"
	default:
		m.state = "failing"
	}
	m.failures++
	m.lastError = err.Error()
	// Requests that fail together are one outage.
	alreadyKnown := m.resting(now)
	if fetch.SourceDown(err) && !alreadyKnown {
		m.rest = min(max(2*m.rest, firstRest), longestRest)
		m.restingUntil = now.Add(m.rest)
	}
	if wait := fetch.RetryAfter(err); wait > 0 {
		if m.retryAt = now.Add(min(wait, maxRetryAfter)); m.retryAt.After(m.restingUntil) {
			m.restingUntil = m.retryAt
		}
	}
	if !alreadyKnown {
		rest := max(m.restingUntil.Sub(now), 0)
		s.options.Logger.Warn("source failed", "source", m.Name(), "cause", m.lastError, "rest", rest)
	}
	return hangs
}
