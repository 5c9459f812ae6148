//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"time"
)

const addedDelay = 20 * time.Millisecond

const nginxConfig = `daemon off; pid nginx.pid; error_log stderr;
events {}
http {
  access_log off; log_not_found off; sendfile on; keepalive_requests 100000;
  client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
  server { listen %s; root plain; autoindex on; }
}`

// rig is the files and servers that all suites share.
type rig struct {
	ctx      context.Context
	runs     int
	dir      string
	plain    string // what nginx serves, and the disk's contender
	origin   string
	delayed  string // the origin, with addedDelay on each request
	small    job
	cleanups []func()

	delayedRequests *atomic.Int64
}

func (r *rig) open(parent string) {
	r.dir = must(os.MkdirTemp(parent, "atoms-bench-"))
	r.cleanups = append(r.cleanups, func() { _ = os.RemoveAll(r.dir) })
	check(os.Chmod(r.dir, 0o755))
	build := exec.CommandContext(r.ctx, "go", "build", "-o", r.path("atoms"), "github.com/atomcache/atomcache/cmd/atoms")
	build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	check(build.Run())
	r.plain = r.path("plain")
	r.small = writeSmallSet(r.plain)

	probe := must(net.Listen("tcp", "127.0.0.1:0"))
	address := probe.Addr().String()
	check(probe.Close())
	check(os.WriteFile(r.path("nginx.conf"), fmt.Appendf(nil, nginxConfig, address), 0o644))
	r.cleanups = append(r.cleanups, r.start("nginx", "-p", r.dir, "-e", "stderr", "-c", r.path("nginx.conf")))
	r.origin = "http://" + address
	r.await(func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})

	proxy := httputil.NewSingleHostReverseProxy(must(url.Parse(r.origin)))
	proxy.Transport = &http.Transport{MaxIdleConnsPerHost: 128}
	proxy.ErrorLog = log.New(io.Discard, "", 0) // A client that hangs up is no news.
	r.delayedRequests = new(atomic.Int64)
	slow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.delayedRequests.Add(1)
		time.Sleep(addedDelay)
		proxy.ServeHTTP(w, req)
	}))
	r.delayed, r.cleanups = slow.URL, append(r.cleanups, slow.Close)
}

func (r *rig) close() {
	for _, cleanup := range slices.Backward(r.cleanups) {
		cleanup()
	}
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(r.ctx, program, args...)
	cmd.Env, cmd.Stderr = []string{"HOME=" + r.dir, "PATH=" + os.Getenv("PATH"), "LC_ALL=C"}, os.Stderr
	cmd.Env = append(cmd.Env, "HTTPS_PROXY=http://127.0.0.1:1", "HTTP_PROXY=http://127.0.0.1:1", "NO_PROXY=127.0.0.1")
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	return cmd
}

// start runs a server until stop is called.
func (r *rig) start(program string, args ...string) (stop func()) {
	cmd := r.command(program, args...)
	check(cmd.Start())
	return func() {
		_ = cmd.Cancel()
		_ = cmd.Wait()
	}
}

func (r *rig) await(ready func() bool) {
	for deadline := time.Now().Add(10 * time.Second); !ready(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			panic("a server did not start")
		}
	}
}

// timed returns the seconds that a command takes.
func timed(cmd *exec.Cmd) float64 {
	started := time.Now()
	check(cmd.Run())
	return time.Since(started).Seconds()
}
