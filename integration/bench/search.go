//go:build linux

package main

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// search times a search whose snapshots are kept: against grep over the public catalogs, and as a catalog grows.
func search(r *rig) {
	if dir := os.Getenv("ATOMS_PUBLIC_CATALOGS"); dir == "" {
		fmt.Fprintln(os.Stderr, "skipped a row of search: ATOMS_PUBLIC_CATALOGS does not name the archives of the public catalogs")
	} else {
		archives, unpacked := must(filepath.Glob(dir+"/*.tar.gz")), must(os.MkdirTemp(r.dir, "unpacked"))
		for _, archive := range archives {
			check(r.command("tar", "-xzf", archive, "-C", unpacked).Run())
		}
		m := r.medians(r.secondSearch(archives...),
			func() float64 { return milliseconds(r.command("grep", "-rli", searched, unpacked)) },
			func() float64 { return milliseconds(r.command(r.path("atoms"), "version")) })
		atMost("a second search of the public catalogs", "ms", m[0], "`grep -rli` and the program's start", m[1]+m[2], 2)
	}
	m := r.medians(r.secondSearch(r.writePalettes(20_000)), r.secondSearch(r.writePalettes(2000)))
	atMost("a second search of 20,000 atoms", "ms", m[0], "of 2,000", m[1], 10)
}

const searched = "midnight"

// milliseconds reads the output, since grep stops at its first match if that goes to /dev/null.
func milliseconds(cmd *exec.Cmd) float64 {
	cmd.Stdout = io.Discard
	return 1e3 * timed(cmd)
}

// secondSearch has nginx serve each archive as the catalog of its name, and searches them once.
func (r *rig) secondSearch(archives ...string) func() float64 {
	o, config := r.newOurs(r.origin), "network.public_catalogs = false\n"
	for _, archive := range archives {
		name := filepath.Base(archive)
		check(os.WriteFile(filepath.Join(r.plain, name), must(os.ReadFile(archive)), 0o644))
		config += fmt.Sprintf("[[source]]\ncatalog = %q\nurl = %q\n", strings.TrimSuffix(name, ".tar.gz"), r.origin+"/"+name)
	}
	check(os.WriteFile(o.config, []byte(config), 0o644))
	if !strings.Contains(string(must(o.atoms("search", searched).Output())), "/palette/") {
		panic("the search found no palette")
	}
	return func() float64 { return milliseconds(o.atoms("search", searched)) }
}

// writePalettes returns an archive of atoms with descriptions as long as the public ones. One in a hundred is found.
func (r *rig) writePalettes(count int) (archive string) {
	dir := must(os.MkdirTemp(r.dir, "palettes"))
	check(os.Mkdir(dir+"/palettes", 0o755))
	check(os.WriteFile(dir+"/ATOMS.yml", []byte("atom_types: [palette]\n"), 0o644))
	for i := range count {
		description := make([]string, 70)
		for word := range description {
			description[word] = fmt.Sprintf("W%x", random.Uint64()%5000)
		}
		if i%100 == 0 {
			description[0] = searched
		}
		text := fmt.Sprintf(`{"version": "1.0.0", "name": "Palette %d", "tags": ["cool", "dark"], "description": %q}`, i, strings.Join(description, " "))
		check(os.WriteFile(fmt.Sprintf("%s/palettes/p%d.json", dir, i), []byte(text), 0o644))
	}
	archive = r.path(fmt.Sprintf("palettes-%d.tar.gz", count))
	check(r.command("tar", "-czf", archive, "-C", dir, ".").Run())
	return archive
}
