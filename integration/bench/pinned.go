//go:build linux

package main

import (
	"fmt"
	"os/exec"
	"path"
	"syscall"
	"time"
)

const pinnedAtoms = 200

// project is a lock file, and a root that has its atoms.
type project struct {
	*rig
	lock   string
	job    job
	filled ours
}

func (r *rig) newProject() project {
	p := project{rig: r, lock: r.path("atoms.lock"), job: r.firstSmall(pinnedAtoms), filled: r.newOurs(r.delayed)}
	args := []string{"cache", "lock", "--output", p.lock}
	for i := 0; i < len(p.job.files); i += 2 {
		args = append(args, path.Dir(p.job.files[i]))
	}
	check(p.filled.atoms(args...).Run())
	return p
}

func (p project) mountAndRead() float64 {
	o := p.newOurs(p.delayed)
	defer o.unmount()
	syscall.Sync()
	started := time.Now()
	check(o.atoms("mount", "--lock", p.lock).Run())
	p.read(o.at, p.job)
	return time.Since(started).Seconds()
}

func (p project) runAndRead() float64 {
	o := p.newOurs(p.delayed)
	syscall.Sync()
	started := time.Now()
	p.readUnder(func(reader ...string) *exec.Cmd {
		return o.atoms(append([]string{"run", "--lock", p.lock, "--"}, reader...)...)
	}, o.at, p.job)
	return time.Since(started).Seconds()
}

func (p project) runNothing() float64 {
	return 1e3 * timed(p.filled.atoms("run", "--lock", p.lock, "true"))
}

// readInTurn purges under a mount, which fetches ahead only when it starts. So each atom is cold when it is named.
func (p project) readInTurn() float64 {
	o := p.newOurs(p.delayed)
	check(o.atoms("cache", "fetch", "--lock", p.lock).Run())
	check(o.atoms("mount", "--lock", p.lock).Run())
	defer o.unmount()
	check(o.atoms("cache", "purge", "--all", "--yes").Run())
	syscall.Sync()
	return p.read(o.at, p.job)
}

// pinned measures a CI job that has a lock file.
func pinned(r *rig) {
	p := r.newProject()
	m := r.medians(p.mountAndRead, p.runAndRead, p.readInTurn)
	for i, work := range []string{"`mount --lock`, then 200 cold atoms in turn", "`run --lock` of the same", "one cold pinned atom"} {
		each := m[i] / pinnedAtoms
		fmt.Printf("| %s, 20 ms added | %.1f ms an atom | %.3g round trips | | |\n", work, 1e3*each, each/addedDelay.Seconds())
	}
	m = r.medians(p.runNothing, func() float64 {
		defer p.filled.unmount()
		return 1e3 * timed(p.filled.atoms("mount"))
	})
	against("`run -- true`, with a filled root and 200 pins", "ms", m[0], "`atoms mount`", m[1])
}
