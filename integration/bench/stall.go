//go:build linux

package main

import (
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// stalls reports the longest wait of a reader of the mounted cache, over r.runs kills and as many reloads.
func (r *rig) stalls(o ours, file, size string, limit float64) {
	kill := func() {
		server := o.status().PID
		check(syscall.Kill(server, syscall.SIGKILL))
		r.await(func() bool { return syscall.Kill(server, 0) != nil })
		o.status()
	}
	reload := func() { check(o.atoms("reload").Run()) }
	under("longest stall at a SIGKILL, "+size, "ms", r.longestStall(o.at+"/"+file, kill), limit)
	under("longest stall at a reload, "+size, "ms", r.longestStall(o.at+"/"+file, reload), limit)
}

// longestStall reads a file again and again, each time from the server, while replaceServer runs.
func (r *rig) longestStall(path string, replaceServer func()) (milliseconds float64) {
	var stop atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for buffer := make([]byte, 4096); !stop.Load(); time.Sleep(time.Millisecond) {
			started := time.Now()
			file := must(os.Open(path))
			check(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
			must(file.Read(buffer))
			check(file.Close())
			milliseconds = max(milliseconds, 1e3*time.Since(started).Seconds())
		}
	})
	for range r.runs {
		replaceServer()
		time.Sleep(time.Second) // the new server goes through the old one's nodes
	}
	stop.Store(true)
	reader.Wait()
	return milliseconds
}
