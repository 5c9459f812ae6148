//go:build linux

package main

import (
	"os"
	"syscall"
)

func (r *rig) writeLarge() (j job) {
	j.add(r.plain, "large", "blob", 256<<20)
	return j
}

func large(r *rig) {
	j := r.writeLarge()
	read := func(base string) float64 { return 1e3 * r.read(base, j) }
	peak := 0.0
	m := r.medians(
		func() float64 {
			o := r.newOurs(r.origin)
			defer os.RemoveAll(o.at)
			return o.with(func(base string) float64 {
				defer func() { peak = max(peak, o.status().megabytes("VmHWM")) }()
				return read(base)
			})
		},
		func() float64 {
			rclone := r.newRclone()
			defer os.RemoveAll(rclone.at + ".cache")
			return rclone.with(read)
		})
	fasterThanRclone("256 MiB, cold", "ms", m[0], m[1], 1.5)
	under("256 MiB, peak memory", "MB", peak, 150)

	o := r.newOurs(r.origin)
	defer o.mount()()
	read(o.at)
	syscall.Sync()
	m = r.medians(warmed(o.at, read), warmed(r.plain, read))
	within("256 MiB, warm", "ms", m[0], m[1], 1.6)
}
