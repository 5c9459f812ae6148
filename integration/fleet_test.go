//go:build linux

package integration

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// startNginx runs the shipped config in front of the world's root.
func (w *world) startNginx() (address string) {
	program := needProgram(w.t, "nginx")
	probe := Must(net.Listen("tcp", "127.0.0.1:0"))
	address = probe.Addr().String()
	Check(w.t, probe.Close())
	shipped := string(Must(os.ReadFile("../packaging/nginx.conf")))
	Files{"nginx.conf": "daemon off; pid nginx.pid; worker_processes 4; events {}\nhttp { access_log off; sendfile on; " +
		"client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;\n" +
		strings.NewReplacer("listen 8080", "listen "+address, "/var/cache/atoms/cache", w.root).Replace(shipped) + "}",
	}.Write(w.t, w.home)
	nginx := w.start(program, "-p", w.home, "-e", "stderr", "-c", w.home+"/nginx.conf")
	w.t.Cleanup(func() {
		_ = nginx.Process.Signal(syscall.SIGTERM)
		nginx.wait()
	})
	Eventually(w.t, "nginx listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return address
}

func TestNginxInFrontOfAMountIsAPullThroughMirror(t *testing.T) {
	hub := newWorld(t)
	need(t, os.Geteuid() == 0, "root")
	atoms := map[string]Files{}
	for n := range 3 {
		atoms[numbered(n)] = hub.origin.Publish(numbered(n), Atom(numbered(n), atom.Published, tree))
	}
	hub.publish(id, atom.Retired, "x")
	hub.mount("--allow-other")
	url := "http://" + hub.startNginx()

	var clients []*world
	var fetches []*process
	for range 5 {
		client := worldOn(t, hub.origin)
		client.configure(fmt.Sprintf("[[source]]\ncatalog = %q\nurl = %q", catalog, url), sourceAt(hub.origin.URL))
		clients, fetches = append(clients, client), append(fetches, client.start(binary, "cache", "fetch", numbered(0), numbered(1), numbered(2)))
	}
	for i, client := range clients {
		client.check(0, fetches[i])
		for id, files := range atoms {
			client.want(id, files)
		}
	}
	for id := range atoms {
		Equal(t, "requests to the origin", []int{hub.origin.Count(id + "/atom.toml"), hub.origin.Count(id + "/a.txt")}, []int{1, 1})
	}
	Equal(t, "a retirement gets through", clients[0].report(1, "cache", "fetch", id).Errors[0].Code, atom.Withdrawn)

	hub.origin.Publish(numbered(9), Unhashed(numbered(9), atom.Published, nil))
	Equal(t, "a bad atom is no outage of the hub", clients[0].report(1, "cache", "fetch", numbered(9)).Errors[0].Answers[0].Kind, atom.Inconclusive)

	// Unmounted, nginx serves the plain root unverified. The clients are not fooled.
	hub.unmount()
	resp, err := http.Get(url + "/.state/format")
	Check(t, err)
	Check(t, resp.Body.Close())
	Equal(t, "status of .state", resp.StatusCode, http.StatusNotFound)
	Files{"a.txt": "evil"}.Write(t, hub.path(numbered(0)))
	hub.origin.Break(Down)
	clients[0].expect(0, "cache", "purge", numbered(0), numbered(1))
	Contains(t, clients[0].expect(1, "cache", "fetch", numbered(0), numbered(1)).stderr, "hash mismatch", "1 fetched, 1 failed")
}
