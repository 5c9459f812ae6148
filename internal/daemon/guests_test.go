package daemon

import (
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/atomtest"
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
