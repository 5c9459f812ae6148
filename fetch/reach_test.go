package fetch

import (
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// These tests call the checks themselves. None of the addresses is dialled.

func TestConfinedSourceURL(t *testing.T) {
	for url, want := range map[string]string{
		"file:///etc": "local file", "/etc": "local file", "http://mirror.example/": "plain HTTP", "https://u:p@mirror.example/": "credentials",
		"https://localhost./": "loopback", "https://127.0.0.2/": "loopback", "https://[::1]/": "loopback", "https://0.0.0.0/": "loopback",
		"https://10.0.0.1/": "private", "https://[::ffff:192.168.0.1]/": "private", "https://[fd00::1]/": "private", "https://100.64.0.1/": "private",
		"https://169.254.1.1/": "link-local", "https://[fe80::1%25eth0]/": "link-local", "https://[64:ff9b::a00:1]/": "private",
		"https://2130706433/": "usual form", "https://0x7f.1/": "usual form",
	} {
		_, err := New(Options{URL: url, Within: &Reach{}})
		Refused(t, err, atom.Config, want)
	}
	for url, reach := range map[string]Reach{
		"https://mirror.example/": {}, "http://127.0.0.1/": {PlainHTTP: true, Network: "loopback"}, "https://10.0.0.1/": {Network: "private"},
	} {
		_, err := New(Options{URL: url, Within: &reach})
		Equal(t, url, err, nil)
	}
}

func TestReachIsWhatTheSourceIs(t *testing.T) {
	Equal(t, "public", sourceAt("https://atoms.example/").Reach(), Reach{})
	origin := NewOrigin(t)
	s := sourceAt(strings.Replace(origin.URL, "127.0.0.1", "localhost", 1))
	wantRefusal(t, s, atom.NotFound)
	Equal(t, "loopback", s.Reach(), Reach{PlainHTTP: true, Network: "loopback"})
}
