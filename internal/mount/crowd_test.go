package mount

import (
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestOnePersonWithManyUserIDsIsBounded(t *testing.T) {
	all := &guests{byUID: map[uint32]*guest{}}
	var last *visit
	for uid := range uint32(2 * totalConnections) {
		last = Must(all.admit(uid))
	}
	const newcomer = 2 * totalConnections
	_, err := all.admit(newcomer)
	Refused(t, err, atom.Denied, "1024 commands")
	Equal(t, "guests that are remembered", len(all.byUID), 2*totalConnections)
	last.end()
	_, err = all.admit(newcomer)
	Check(t, err)
}
