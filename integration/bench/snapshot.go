//go:build linux

package main

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
)

// snapshot reads every atom of the public brand catalog: we from its archive, and rclone from the unpacked files.
func snapshot(r *rig) {
	const brand = "brand-atoms"
	dir := os.Getenv("ATOMS_PUBLIC_CATALOGS")
	if dir == "" {
		fmt.Fprintln(os.Stderr, "skipped snapshot: ATOMS_PUBLIC_CATALOGS does not name the archives of the public catalogs")
		return
	}
	archive := filepath.Join(r.plain, brand+".tar.gz")
	check(os.WriteFile(archive, must(os.ReadFile(filepath.Join(dir, brand+".tar.gz"))), 0o644))
	check(r.command("tar", "-xzf", archive, "-C", r.plain).Run())

	var byID, byPath job
	atoms := 0
	for line := range strings.Lines(string(must(os.ReadFile(filepath.Join(dir, "expected.tsv"))))) {
		columns := strings.Split(line, "\t")
		if !strings.HasPrefix(columns[0], brand+"/") {
			continue
		}
		atoms++
		names := strings.Fields(columns[2])
		folder := path.Dir(names[0])
		for _, name := range names { // The atom's folder is the shortest.
			folder = min(folder, path.Dir(name))
		}
		for _, name := range names {
			byID.files = append(byID.files, columns[0]+strings.TrimPrefix(name, folder))
			byPath.files = append(byPath.files, brand+"-HEAD/"+name)
			byPath.size += must(os.Stat(filepath.Join(r.plain, brand+"-HEAD", name))).Size()
		}
	}
	byID.size = byPath.size

	reading := func(j job) func(string) float64 {
		return func(base string) float64 { return r.read(base, j) }
	}
	m := r.medians(
		func() float64 { return r.newOursFor(brand, r.delayed+"/"+brand+".tar.gz").with(reading(byID)) },
		func() float64 { return r.newRcloneAt(r.delayed).with(reading(byPath)) })
	fasterThanRclone(fmt.Sprintf("%d public atoms cold, 20 ms added", atoms), "s", m[0], m[1], 15)
}
