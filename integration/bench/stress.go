//go:build linux

package main

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

func stress(r *rig) {
	o := r.newOurs(r.origin)
	healing := r.medians(func() float64 {
		return o.with(func(base string) float64 {
			server, started := o.status().PID, time.Now()
			check(syscall.Kill(server, syscall.SIGKILL))
			r.await(func() bool { return syscall.Kill(server, 0) != nil })
			r.await(func() bool { _, err := os.ReadFile(base + "/" + r.small.files[0]); return err == nil })
			return 1e3 * time.Since(started).Seconds()
		})
	})
	under("from SIGKILL to the next read", "ms", healing[0], 1000)

	defer o.mount()()
	r.read(o.at, r.small)
	var stop atomic.Bool
	var flood sync.WaitGroup
	defer flood.Wait()
	defer stop.Store(true)
	for _, pattern := range []string{"class-%d", "small/absent-%d@1.0.0"} {
		flood.Go(func() {
			for i := 0; !stop.Load(); i++ {
				_, _ = os.Stat(o.at + "/" + catalog + "/" + fmt.Sprintf(pattern, i))
			}
		})
	}
	repeated := r.small
	repeated.passes = 50
	m := r.medians(warmed(o.at, r.perFile(repeated)), warmed(r.plain, r.perFile(repeated)))
	within("warm reads, while endless classes and atoms are named", "µs a file", m[0], m[1], 1.5)
}
