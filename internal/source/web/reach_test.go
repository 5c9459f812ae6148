package web

import (
	"net/url"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// These tests call the checks themselves. None of the addresses is dialled.

func TestConfinedSourceDial(t *testing.T) {
	fromLoopback := &Reach{Network: Loopback}
	Check(t, fromLoopback.checkDial("tcp", "127.0.0.1:443", nil))
	Check(t, fromLoopback.checkDial("tcp", "192.0.2.1:443", nil))
	Refused(t, fromLoopback.checkDial("tcp", "169.254.1.1:80", nil), atom.Unreachable, "link-local")
	Refused(t, new(Reach).checkDial("tcp", "[::1]:443", nil), atom.Unreachable, "loopback")
}

// The dialer must have the check too, for a name that resolves to a forbidden address. This one is the test's own server.
func TestConfinedSourceChecksWhatItDials(t *testing.T) {
	origin := NewOrigin(t)
	server := New(Must(url.Parse("https://mirror.example/")), Options{Within: &Reach{}})
	_, err := Must(server.transports()).direct.DialContext(t.Context(), "tcp", origin.Listener.Addr().String())
	Refused(t, err, atom.Unreachable, "loopback")
}
