package fetch

import (
	"context"
	"sync"

	"github.com/atomcache/atomcache/atom"
)

const (
	sharedSlots        = 128
	sharedSlotsPerUser = 96
	atomsPerUser       = 256
)

// slots bound the requests that one source has in progress. Each atom has a slot of its own for its
// files, so it never waits for another atom. To go faster it borrows from a shared pool, of which
// no user can hold all.
type slots struct {
	mu     sync.Mutex
	shared chan struct{}
	users  map[uint32]*userSlots
}

type userSlots struct {
	atoms, borrowed chan struct{}
	shares          int // that are waiting or in progress
}

// share is one atom's use of the slots.
type share struct {
	own, borrowed, shared chan struct{}
	leave                 func()
}

// admit waits only if the user has a great many atoms in progress. The caller must leave the share.
func (s *slots) admit(ctx context.Context, id uint32) (share, error) {
	user := s.join(id)
	select {
	case user.atoms <- struct{}{}:
	case <-ctx.Done():
		s.part(id)
		return share{}, atom.Errorf(atom.Unreachable, "%w", ctx.Err())
	}
	leave := func() {
		<-user.atoms
		s.part(id)
	}
	return share{own: make(chan struct{}, 1), borrowed: user.borrowed, shared: s.shared, leave: leave}, nil
}

func (s *slots) join(id uint32) *userSlots {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users == nil {
		s.shared, s.users = make(chan struct{}, sharedSlots), map[uint32]*userSlots{}
	}
	if s.users[id] == nil {
		s.users[id] = &userSlots{atoms: make(chan struct{}, atomsPerUser), borrowed: make(chan struct{}, sharedSlotsPerUser)}
	}
	s.users[id].shares++
	return s.users[id]
}

func (s *slots) part(id uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users[id].shares--; s.users[id].shares == 0 {
		delete(s.users, id)
	}
}

// acquire takes the atom's own slot or a shared one, whichever is free first. It needs no
// context: whoever holds the own slot has the caller's, and lets go when that ends.
func (s share) acquire() (release func()) {
	select {
	case s.own <- struct{}{}:
		return func() { <-s.own }
	case s.borrowed <- struct{}{}:
	}
	select {
	case s.own <- struct{}{}:
		<-s.borrowed
		return func() { <-s.own }
	case s.shared <- struct{}{}:
		return func() {
			<-s.shared
			<-s.borrowed
		}
	}
}
