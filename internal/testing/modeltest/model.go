package modeltest

import (
	"syscall"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// The settings that a System must run with. Besides, it retries nothing and remembers no "not found".
const (
	DraftTTL       = time.Hour
	LifecycleCheck = 24 * time.Hour
)

// version is an atom as published at some moment. The zero version is none.
type version struct {
	lifecycle atom.Lifecycle
	text      int // which of its contents
}

// state is the reference model of one atom: the documented rules, without disk, locks or kernel.
type state struct {
	source version
	spoilt Action // It is Garble or Blank while the source has a broken copy.

	cached             version
	damaged            bool
	validated, checked time.Duration
	permanentText      int // 0: never seen as permanent
	retired            bool
}

// outcome is what a read must give: a version or an errno.
type outcome struct {
	version
	errno  syscall.Errno
	again  syscall.Errno // if set, a second read gives this other errno
	checks bool          // the read starts a lifecycle check that gets an answer
}

func (s *state) read(now time.Duration, outage bool) outcome {
	if s.retired {
		return outcome{errno: syscall.EACCES}
	}
	hadEntry := s.cached != version{}
	damaged := s.dropIfDamaged()
	switch {
	case damaged:
	case hadEntry && s.permanentText != 0:
		return s.hitPermanent(now, outage)
	case hadEntry && (recent(s.validated, DraftTTL, now) || outage || s.spoilt != ""):
		return outcome{version: s.cached}
	}
	result := s.fetch(now, outage, hadEntry)
	if damaged && result.errno != 0 && result.errno != syscall.EACCES {
		result.errno, result.again = syscall.EIO, result.errno
	}
	return result
}

// recent never holds for a time in the future.
func recent(then, limit, now time.Duration) bool { return then <= now && now-then < limit }

func (s *state) dropIfDamaged() (damaged bool) {
	if damaged = s.damaged; damaged {
		s.cached, s.damaged = version{}, false
	}
	return damaged
}

func (s *state) hitPermanent(now time.Duration, outage bool) outcome {
	answers := !outage && s.spoilt != Blank
	result := outcome{version: s.cached, checks: answers && !recent(s.checked, LifecycleCheck, now)}
	if result.checks {
		if s.checked = now; s.source.lifecycle == atom.Retired {
			s.cached, s.retired = version{}, true
		}
	}
	return result
}

func (s *state) refresh(now time.Duration, outage bool) {
	known := s.cached != version{} || s.retired
	s.dropIfDamaged()
	if s.fetch(now, outage, known).errno == 0 {
		s.retired = false
	}
}

// fetch asks the source. known says that the atom has a record.
func (s *state) fetch(now time.Duration, outage, known bool) outcome {
	switch source := s.source; {
	case outage:
		return outcome{errno: syscall.EHOSTUNREACH}
	case s.spoilt != "":
		return outcome{errno: syscall.EIO}
	case source == version{}:
		if s.permanentText == 0 {
			s.cached = version{}
		}
		return outcome{errno: syscall.ENOENT}
	case source.lifecycle == atom.Retired:
		s.cached, s.retired = version{}, true
		return outcome{errno: syscall.EACCES}
	case s.permanentText != 0 && (source.text != s.permanentText || source.lifecycle == atom.Draft):
		return outcome{errno: syscall.EIO}
	case source.lifecycle == atom.Published || (source.lifecycle == atom.Deprecated && !known):
		s.permanentText = source.text
	}
	s.cached, s.validated, s.checked = s.source, now, now
	return outcome{version: s.cached}
}

func (s *state) purge() { *s = state{source: s.source, spoilt: s.spoilt} }
