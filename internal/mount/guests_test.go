package mount

import (
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestBusyGuestsLeaveRoomForAnother(t *testing.T) {
	all := &guests{byUID: map[uint32]*guest{}}
	var visits []*visit
	for i := range totalConnections {
		visits = append(visits, Must(all.admit(uint32(i/connectionsPerGuest))))
	}
	_, err := all.admit(0)
	Refused(t, err, atom.Denied, "you have 128 commands")
	newcomer := Must(all.admit(100))
	_, err = all.admit(100)
	Refused(t, err, atom.Denied, "try again later")

	Refused(t, visits[0].count(maxRequest+1), atom.Usage, "8 MiB")
	for uid := range totalBytes / bytesPerGuest {
		own := visits[uid*connectionsPerGuest+1:]
		Check(t, own[0].count(maxRequest))
		Check(t, own[1].count(maxRequest))
		Refused(t, own[2].count(1<<20), atom.Denied, "busy")
	}
	Check(t, newcomer.count(smallRequest))
	Refused(t, newcomer.count(1<<20), atom.Denied, "busy")

	for _, v := range append(visits, newcomer) {
		v.end()
	}
	Equal(t, "in use", all.total, usage{})
	Equal(t, "guests", len(all.byUID), 0)
}

func TestLargeRequestsWaitTheirTurnAndAreNotRefused(t *testing.T) {
	const size, waiting = 1 << 20, 2 * bytesPerGuest >> 20
	all := &guests{byUID: map[uint32]*guest{}}
	var running []*visit
	for range commandsPerGuest {
		v := Must(all.admit(0))
		v.takeTurn()
		running = append(running, v)
	}
	var commands errgroup.Group
	for range waiting {
		v := Must(all.admit(0))
		client, server := net.Pipe()
		commands.Go(func() error {
			defer v.end()
			defer server.Close()
			_, err := io.CopyN(io.Discard, guestReader{server, v}, size)
			return err
		})
		Must(client.Write(make([]byte, smallRequest)))
		Check(t, client.SetWriteDeadline(time.Now().Add(5*time.Millisecond)))
		early, _ := client.Write([]byte{0})
		Equal(t, "bytes read before its turn", early, 0)
		Check(t, client.SetWriteDeadline(time.Time{}))
		go func() { _, _ = client.Write(make([]byte, size-smallRequest)) }()
	}
	for _, v := range running {
		v.end()
	}
	Check(t, commands.Wait())
}
