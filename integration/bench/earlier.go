//go:build linux

package main

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
)

var earlierBinary = flag.String("earlier", "", "an earlier build of atoms, for the suite `earlier` to compare reads with")

// againstEarlier shows what a change costs readers.
func againstEarlier(r *rig) {
	if *earlierBinary == "" {
		return
	}
	earlier := *r
	earlier.dir = must(os.MkdirTemp(r.dir, "earlier"))
	check(os.Symlink(must(filepath.Abs(*earlierBinary)), earlier.path("atoms")))
	compare := func(work string, now, before func() float64) {
		m := r.medians(now, before)
		row(work, fmt.Sprintf("%.4g µs a file; the earlier build %.4g", m[0], m[1]),
			fmt.Sprintf("%.2f × as long", m[0]/m[1]), "at most 1.05", m[0]/m[1] <= 1.05)
	}
	read := r.perFile(r.small)
	compare("cold, one reader",
		func() float64 { return r.newOurs(r.origin).with(read) },
		func() float64 { return earlier.newOurs(r.origin).with(read) })

	now, before := r.newOurs(r.origin), earlier.newOurs(r.origin)
	now.with(read)
	before.with(read)
	compare("first read after a remount", func() float64 { return now.with(read) }, func() float64 { return before.with(read) })

	defer now.mount()()
	defer before.mount()()
	repeated := r.small
	repeated.passes = 100
	compare("warm open, read, close", warmed(now.at, r.perFile(repeated)), warmed(before.at, r.perFile(repeated)))
}
