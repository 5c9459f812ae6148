//go:build linux

package main

import (
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"sync"
)

var (
	earlierBinary = flag.String("earlier", "", "an earlier build of atoms, for the suite `earlier` to compare with")
	earlierRows   = flag.String("rows", "", "in that suite, only the rows that match this `regexp`")
)

// comparison is a row of the suite "earlier". prepare is called once for each build.
type comparison struct {
	work, unit string
	limit      float64
	prepare    func(*rig) (measure func() float64)
}

// againstEarlier shows what a change costs, by the measurements of the other suites.
func againstEarlier(r *rig) {
	if *earlierBinary == "" {
		return
	}
	for _, c := range comparisons(r) {
		if regexp.MustCompile(*earlierRows).MatchString(c.work) {
			r.compare(c)
		}
	}
}

func (r *rig) compare(c comparison) {
	var measurements []func() float64
	for _, program := range []string{r.path("atoms"), must(filepath.Abs(*earlierBinary))} {
		build := *r
		build.dir, build.cleanups = must(os.MkdirTemp(r.dir, "build")), nil
		defer build.close()
		check(os.Symlink(program, build.path("atoms")))
		measurements = append(measurements, c.prepare(&build))
	}
	m := r.medians(measurements...)
	atMost(c.work, c.unit, m[0], "the earlier build", m[1], c.limit)
}

func comparisons(r *rig) []comparison {
	read, repeated := r.perFile(r.small), r.small
	repeated.passes = 100
	large := sync.OnceValue(r.writeLarge)
	rows := []comparison{
		{"warm open, read, close", "µs a file", 1.05, func(r *rig) func() float64 {
			o := r.newOurs(r.origin)
			r.cleanups = append(r.cleanups, o.mount())
			return warmed(o.at, r.perFile(repeated))
		}},
		{"first read after a remount", "µs a file", 1.2, func(r *rig) func() float64 {
			o := r.newOurs(r.origin)
			o.with(read)
			return func() float64 { return o.with(read) }
		}},
		{"cold, one reader", "µs a file", 1.2, func(r *rig) func() float64 {
			return func() float64 { return r.newOurs(r.origin).with(read) }
		}},
		{"256 MiB, cold", "s", 1.2, func(r *rig) func() float64 {
			return func() float64 {
				o := r.newOurs(r.origin)
				defer os.RemoveAll(o.at)
				return o.with(r.reading(large()))
			}
		}},
		{"`mount --lock`, 200 cold atoms", "s", 1.2, func(r *rig) func() float64 { return r.newProject().mountAndRead }},
		{"`run --lock`, 200 cold atoms", "s", 1.2, func(r *rig) func() float64 { return r.newProject().runAndRead }},
		{"`run -- true`, 200 pins", "ms", 1.2, func(r *rig) func() float64 { return r.newProject().runNothing }},
		{"200 cold pinned atoms in turn", "s", 1.2, func(r *rig) func() float64 { return r.newProject().readInTurn }},
		{"`cache fetch` from loopback", "s", 1.2, func(r *rig) func() float64 { return r.fetchSmall(r.origin) }},
		{"`cache fetch`, 20 ms added", "s", 1.2, func(r *rig) func() float64 { return r.fetchSmall(r.delayed) }},
		{"`cache verify`, 1,000 atoms", "s", 1.2, func(r *rig) func() float64 {
			o := r.newOurs(r.origin)
			check(o.atoms("cache", "fetch", catalog+"/small").Run())
			return func() float64 { return timed(o.atoms("cache", "verify")) }
		}},
		{"`cache list`, 1,000 atoms", "s", 1.2, func(r *rig) func() float64 {
			o := r.newOurs(r.origin)
			check(o.atoms("cache", "fetch", catalog+"/small").Run())
			return func() float64 { return timed(o.atoms("cache", "list")) }
		}},
		{"memory, after reading 1,000 atoms", "MB", 1.2, func(r *rig) func() float64 {
			return func() float64 {
				o := r.newOurs(r.origin)
				return o.with(func(base string) float64 { read(base); return o.status().megabytes("VmRSS") })
			}
		}},
	}
	if byID, _ := r.writeBrands(); byID.files != nil {
		rows = append(rows, comparison{"public atoms cold, 20 ms added", "s", 1.2, func(r *rig) func() float64 { return r.readBrands(byID) }})
	}
	return rows
}
