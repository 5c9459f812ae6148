//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
)

const brand = "brand-atoms"

// snapshot reads every atom of the public brand catalog: we from its archive, and rclone from the unpacked files.
func snapshot(r *rig) {
	if byID, byPath := r.writeBrands(); byID.files != nil {
		m := r.medians(r.readBrands(byID), func() float64 { return r.newRcloneAt(r.delayed).with(r.reading(byPath)) })
		fasterThanRclone("the public brand atoms cold, 20 ms added", "s", m[0], m[1], 15)
		r.addBrands()
	}
}

func (r *rig) readBrands(byID job) func() float64 {
	return func() float64 { return r.newOursFor(brand, r.delayed+"/"+brand+".tar.gz").with(r.reading(byID)) }
}

func (r *rig) reading(j job) func(base string) float64 {
	return func(base string) float64 { return r.read(base, j) }
}

// writeBrands returns empty jobs if the public catalogs are not at hand.
func (r *rig) writeBrands() (byID, byPath job) {
	dir := os.Getenv("ATOMS_PUBLIC_CATALOGS")
	if dir == "" {
		fmt.Fprintln(os.Stderr, "skipped snapshot: ATOMS_PUBLIC_CATALOGS does not name the archives of the public catalogs")
		return byID, byPath
	}
	archive := filepath.Join(r.plain, brand+".tar.gz")
	check(os.WriteFile(archive, must(os.ReadFile(filepath.Join(dir, brand+".tar.gz"))), 0o644))
	check(r.command("tar", "-xzf", archive, "-C", r.plain).Run())

	for line := range strings.Lines(string(must(os.ReadFile(filepath.Join(dir, "expected.tsv"))))) {
		columns := strings.Split(line, "\t")
		if !strings.HasPrefix(columns[0], brand+"/") {
			continue
		}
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

	return byID, byPath
}

// addBrands pins every brand with its palette and fonts, and compares that with fetching the same atoms.
func (r *rig) addBrands() {
	fresh := func(args ...string) *exec.Cmd {
		cmd := r.newOursFor(brand, r.delayed+"/"+brand+".tar.gz").atoms(args...)
		cmd.Stderr = nil // Its warnings of Git LFS pointers would stand in the table.
		return cmd
	}
	add := func() *exec.Cmd {
		return fresh("add", "--json", "--lock", must(os.MkdirTemp(r.dir, "project"))+"/atoms.lock", brand+"/brand")
	}
	var added struct{ Changes []struct{ ID string } }
	before := r.delayedRequests.Load()
	check(json.Unmarshal(must(add().Output()), &added))
	under("`add` of every brand", "requests", float64(r.delayedRequests.Load()-before), 4)
	fetch := []string{"cache", "fetch"}
	for _, change := range added.Changes {
		fetch = append(fetch, change.ID)
	}
	m := r.medians(onQuietDisk(add), onQuietDisk(func() *exec.Cmd { return fresh(fetch...) }))
	atMost(fmt.Sprintf("`add` of every brand, %d atoms in all, 20 ms added", len(added.Changes)), "s", m[0], "`cache fetch`", m[1], 1.5)
}
