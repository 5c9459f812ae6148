//go:build linux

package main

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"
)

func stress(r *rig) {
	o := r.newOurs(r.origin)
	defer o.mount()()
	r.read(o.at, r.small)
	r.stalls(o, r.small.files[0], "1,000 atoms", 100)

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
