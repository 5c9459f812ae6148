//go:build linux

package main

import (
	"fmt"
	"syscall"
)

// noise is how far apart two timings may be and still count as equal.
const noise = 1.1

func scale(r *rig) {
	var j job
	var caches []ours
	source := r.path("many")
	for _, count := range []int{10_000, 100_000} {
		for i := len(j.files) / 2; i < count; i++ {
			j.add(source, fmt.Sprintf("class-%d", i%10), fmt.Sprintf("atom-%d", i), smallAssetSize(i))
		}
		o := r.newOurs(source)
		check(o.atoms("cache", "fetch", catalog).Run())
		caches = append(caches, o)
	}
	syscall.Sync()
	growth := func(work string, limit float64, measure func(ours) float64) {
		m := r.medians(func() float64 { return measure(caches[0]) }, func() float64 { return measure(caches[1]) })
		row(work+", 10,000 and 100,000 atoms", fmt.Sprintf("%.3g and %.3g s", m[0], m[1]),
			fmt.Sprintf("%.2f × as long", m[1]/m[0]), fmt.Sprintf("%g, within a tenth", limit), m[1]/m[0] <= limit*noise)
	}
	growth("`mount`", 1, func(o ours) float64 {
		defer o.unmount()
		return timed(o.atoms("mount"))
	})
	growth("`cache list`", 10, func(o ours) float64 { return timed(o.atoms("cache", "list")) })
	growth("`cache verify`", 10, func(o ours) float64 { return timed(o.atoms("cache", "verify")) })

	o := caches[1]
	defer o.mount()()
	under("memory, idle", "MB", o.status().megabytes("VmRSS"), 30)
	r.read(o.at, j)
	after := o.status()
	under(fmt.Sprintf("memory, after reading 100,000 atoms (%d nodes)", after.Nodes), "MB",
		after.megabytes("VmRSS"), 200)
	r.stalls(o, j.files[0], fmt.Sprintf("%d nodes", after.Nodes), 500)
}
