//go:build linux

package main

import (
	"os/exec"
	"path"
	"syscall"
	"time"
)

// pinned measures a CI job that has a lock file.
func pinned(r *rig) {
	const atoms = 200
	j, lock := r.firstSmall(atoms), r.path("atoms.lock")
	args := []string{"cache", "lock", "--output", lock}
	for i := 0; i < len(j.files); i += 2 {
		args = append(args, path.Dir(j.files[i]))
	}
	filled := r.newOurs(r.delayed)
	check(filled.atoms(args...).Run())

	m := r.medians(
		func() float64 {
			o := r.newOurs(r.delayed)
			defer o.unmount()
			syscall.Sync()
			started := time.Now()
			check(o.atoms("mount", "--lock", lock).Run())
			r.read(o.at, j)
			return time.Since(started).Seconds()
		},
		func() float64 {
			o := r.newOurs(r.delayed)
			syscall.Sync()
			started := time.Now()
			r.readUnder(func(reader ...string) *exec.Cmd {
				return o.atoms(append([]string{"run", "--lock", lock, "--"}, reader...)...)
			}, o.at, j)
			return time.Since(started).Seconds()
		})
	roundTrips("`mount --lock`, then 200 cold atoms in turn, 20 ms added", m[0]/atoms, 0.1)
	roundTrips("`run --lock` of the same", m[1]/atoms, 0.1)

	m = r.medians(
		func() float64 { return 1e3 * timed(filled.atoms("run", "--lock", lock, "true")) },
		func() float64 {
			defer filled.unmount()
			return 1e3 * timed(filled.atoms("mount"))
		})
	atMost("`run -- true`, with a filled root and 200 pins", "ms", m[0], "`atoms mount`", m[1], 2)

	// A mount fetches ahead only when it starts, so after a purge each atom is cold when it is named.
	check(filled.atoms("mount", "--lock", lock).Run())
	defer filled.unmount()
	m = r.medians(func() float64 {
		check(filled.atoms("cache", "purge", "--all", "--yes").Run())
		syscall.Sync()
		return r.read(filled.at, j)
	})
	roundTrips("one cold pinned atom, 20 ms added", m[0]/atoms, 1.2)
}
