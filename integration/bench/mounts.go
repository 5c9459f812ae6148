//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"

	"github.com/moby/sys/mountinfo"
)

const catalog = "bench-atoms"

// contender is a cache that can be mounted again and again.
type contender struct {
	at    string
	mount func() (unmount func())
}

// with measures on a fresh mount, once earlier work has reached the disk.
func (c contender) with(measure func(base string) float64) float64 {
	defer c.mount()()
	syscall.Sync()
	return measure(c.at)
}

// ours is an empty cache of ours.
type ours struct {
	contender
	rig    *rig
	config string
}

func (r *rig) newOurs(source string) ours { return r.newOursFor(catalog, source) }

func (r *rig) newOursFor(catalog, source string) ours {
	o := ours{rig: r}
	o.at = must(os.MkdirTemp(r.dir, "root"))
	o.config = o.at + ".toml"
	check(os.WriteFile(o.config, fmt.Appendf(nil, "[[source]]\ncatalog = %q\nurl = %q\n", catalog, source), 0o644))
	o.mount = func() func() {
		check(o.atoms("mount").Run())
		return o.unmount
	}
	return o
}

func (o ours) atoms(args ...string) *exec.Cmd {
	return o.rig.command(o.rig.path("atoms"), append([]string{"--config", o.config, "--cache-dir", o.at}, args...)...)
}

// unmount also runs after an interrupt.
func (o ours) unmount() {
	check(exec.Command(o.rig.path("atoms"), "--config", o.config, "unmount", o.at).Run())
}

type status struct {
	PID           int `json:"pid"`
	SupervisorPID int `json:"supervisor_pid"`
	Nodes         int `json:"fuse_nodes"`
}

// status mounts again, which describes the mount without walking the store.
func (o ours) status() (s status) {
	check(json.Unmarshal(must(o.atoms("mount", "--json").Output()), &s))
	return s
}

// megabytes adds a field of /proc/PID/status over the server and its supervisor.
func (s status) megabytes(field string) float64 {
	return megabytesOf(s.PID, field) + megabytesOf(s.SupervisorPID, field)
}

// megabytesOf returns 0 for a process that has ended.
func megabytesOf(pid int, field string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), field+":")
	var kibibytes float64
	_, _ = fmt.Sscan(rest, &kibibytes)
	return kibibytes * 1024 / 1e6
}

func (r *rig) newRclone() contender { return r.newRcloneAt(r.origin) }

func (r *rig) newRcloneAt(url string) contender {
	at := must(os.MkdirTemp(r.dir, "root"))
	return contender{at: at, mount: func() func() {
		stop := r.start("rclone", "mount", ":http:", at, "--http-url", url, "--cache-dir", at+".cache", "--config", "/dev/null",
			"--read-only", "--vfs-cache-mode", "full", "--dir-cache-time", "1h", "--attr-timeout", "1h", "--log-file", at+".log")
		stop = sync.OnceFunc(stop)
		r.cleanups = append(r.cleanups, stop)
		r.await(func() bool { mounted, _ := mountinfo.Mounted(at); return mounted })
		return stop
	}}
}
