package mount

import (
	"net"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// Bounds on the commands of guests, who are users other than the mount's owner and root. There are totals too,
// since one person can have thousands of user IDs. None of them holds up the owner.
const (
	commandsPerGuest    = 8
	connectionsPerGuest = 128
	totalConnections    = 512

	smallRequest  = 64 << 10 // this much of a request does not count against the next two
	bytesPerGuest = 16 << 20
	totalBytes    = 64 << 20
	maxRequest    = 8 << 20
)

// guests keeps the guests of the control socket within their bounds.
type guests struct {
	mu    sync.Mutex
	byUID map[uint32]*guest
	total usage
}

type usage struct{ connections, bytes int }

type guest struct {
	usage
	running chan struct{}
}

// visit is one connection of a guest.
type visit struct {
	all      *guests
	guest    *guest
	uid      uint32
	received int
	counted  int // the part of received that counts against the bounds
	hasTurn  bool
}

// admit counts a connection, until the visit's end.
func (g *guests) admit(uid uint32) (*visit, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	visitor, limit := g.byUID[uid], totalConnections
	if visitor == nil {
		// A user's first connection may pass the total, so that a few busy users do not shut out the rest.
		limit = 2 * totalConnections
		visitor = &guest{running: make(chan struct{}, commandsPerGuest)}
	}
	if visitor.connections == connectionsPerGuest {
		return nil, atom.Errorf(atom.Denied, "you have %d commands waiting for this mount; let them finish", connectionsPerGuest)
	}
	if g.total.connections >= limit {
		return nil, atom.Errorf(atom.Denied, "%d commands are waiting for this mount; try again later", g.total.connections)
	}
	g.byUID[uid] = visitor
	g.total.connections++
	visitor.connections++
	return &visit{all: g, guest: visitor, uid: uid}, nil
}

// takeTurn waits until the command may run, unless it has its turn already.
func (v *visit) takeTurn() {
	if !v.hasTurn {
		v.guest.running <- struct{}{}
		v.hasTurn = true
	}
}

func (v *visit) end() {
	if v.hasTurn {
		<-v.guest.running
	}
	v.all.mu.Lock()
	defer v.all.mu.Unlock()
	for _, used := range []*usage{&v.all.total, &v.guest.usage} {
		used.connections--
		used.bytes -= v.counted
	}
	if v.guest.connections == 0 {
		delete(v.all.byUID, v.uid)
	}
}

// count is told of each part of the request as it arrives.
func (v *visit) count(size int) error {
	v.all.mu.Lock()
	defer v.all.mu.Unlock()
	v.received += size
	more := max(v.received-smallRequest, 0) - v.counted
	switch {
	case v.received > maxRequest:
		return atom.Errorf(atom.Usage, "the request is over the limit of 8 MiB; name fewer atoms at once")
	case more > 0 && (v.guest.bytes+more > bytesPerGuest || v.all.total.bytes+more > totalBytes):
		return atom.Errorf(atom.Denied, "the mount is busy with other large requests; try again later")
	}
	v.counted += more
	v.guest.bytes += more
	v.all.total.bytes += more
	return nil
}

// guestReader reads a guest's request within the bounds. A large request is read in its turn,
// so those that are waiting do not count against the bounds on bytes.
type guestReader struct {
	conn  net.Conn
	visit *visit
}

func (r guestReader) Read(p []byte) (int, error) {
	if left := smallRequest - r.visit.received; left > 0 {
		p = p[:min(len(p), left)]
	} else if !r.visit.hasTurn {
		r.visit.takeTurn()
		_ = r.conn.SetReadDeadline(time.Now().Add(requestTimeout))
	}
	n, err := r.conn.Read(p)
	if over := r.visit.count(n); over != nil {
		return 0, over
	}
	return n, err
}
