//go:build linux

package main

import (
	"strings"
)

// perFile returns a measurement in microseconds a file.
func (r *rig) perFile(j job) func(base string) float64 {
	return func(base string) float64 {
		return r.read(base, j) * 1e6 / float64(len(j.files)*max(j.passes, 1)*max(j.readers, 1))
	}
}

// warmed repeats a measurement straight after a first go, so that it finds every cache filled.
func warmed(base string, measure func(string) float64) func() float64 {
	return func() float64 {
		measure(base)
		return measure(base)
	}
}

func warm(r *rig) {
	o, rclone := r.newOurs(r.origin), r.newRclone()
	defer o.mount()()
	defer rclone.mount()()
	r.read(o.at, r.small)
	r.read(rclone.at, r.small)
	for _, work := range []string{"warm open, read, close", "warm `stat`"} {
		once := r.small
		once.stat = strings.Contains(work, "stat")
		repeated := once
		repeated.passes = 100
		m := r.medians(warmed(o.at, r.perFile(repeated)), warmed(r.plain, r.perFile(repeated)), warmed(rclone.at, r.perFile(once)))
		within(work, "µs a file", m[0], m[1], 1.15)
		if once.stat { // the kernel answers a stat for rclone too
			against(work, "µs a file", m[0], "rclone", m[2])
		} else {
			fasterThanRclone(work, "µs a file", m[0], m[2], 50)
		}
	}
	list := func(base string) float64 { return 1e3 * timed(r.command("ls", "-lR", base+"/"+catalog+"/small")) }
	m := r.medians(warmed(o.at, list), warmed(r.plain, list))
	within("warm `ls -lR`", "ms", m[0], m[1], 1.5)
	crowd := r.small
	crowd.readers, crowd.passes = 16, 5
	m = r.medians(warmed(o.at, r.perFile(crowd)), warmed(r.plain, r.perFile(crowd)))
	within("16 warm readers", "µs a file", m[0], m[1], 1.5)
}

func remount(r *rig) {
	o, rclone, read := r.newOurs(r.origin), r.newRclone(), r.perFile(r.small)
	o.with(read)
	rclone.with(read)
	m := r.medians(func() float64 { return o.with(read) }, func() float64 { return rclone.with(read) })
	fasterThanRclone("first read after a remount", "µs a file", m[0], m[1], 3)
}

func (r *rig) coldMedians(measure func(string) float64) []float64 {
	return r.medians(
		func() float64 { return r.newOurs(r.origin).with(measure) },
		func() float64 { return r.newRclone().with(measure) })
}

func cold(r *rig) {
	m := r.coldMedians(r.perFile(r.small))
	fasterThanRclone("cold, one reader", "µs a file", m[0], m[1], 1.5)
}

func latency(r *rig) {
	const atoms = 200
	seconds := r.medians(func() float64 {
		return r.newOurs(r.delayed).with(func(base string) float64 { return r.read(base, r.firstSmall(atoms)) })
	})[0]
	roundTrips("cold, 20 ms added", seconds/atoms, 2.3)
}
