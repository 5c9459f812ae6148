//go:build linux

package main

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
)

const (
	smallAtoms   = 1000
	manifestSize = 400
)

var random = rand.NewChaCha8([32]byte{})

// add writes a published atom below dir, in the cache layout, and adds its two files to the job.
func (j *job) add(dir, class, slug string, assetSize int) {
	asset := make([]byte, assetSize)
	must(random.Read(asset))
	manifest := fmt.Sprintf("id = \"%s/%s/%s\"\nversion = \"1.0.0\"\nlifecycle = \"published\"\ncontent_hash = \"%x\"\n\n"+
		"[spec]\nasset = \"data.bin\"\nsummary = \"", catalog, class, slug, sha256.Sum256(asset))
	manifest += strings.Repeat("x", manifestSize-len(manifest)-2) + "\"\n"
	folder := filepath.Join(catalog, class, slug+"@1.0.0")
	check(os.MkdirAll(filepath.Join(dir, folder), 0o755))
	check(os.WriteFile(filepath.Join(dir, folder, "atom.toml"), []byte(manifest), 0o644))
	check(os.WriteFile(filepath.Join(dir, folder, "data.bin"), asset, 0o644))
	j.files = append(j.files, folder+"/atom.toml", folder+"/data.bin")
	j.size += int64(manifestSize + assetSize)
}

func smallAssetSize(i int) int { return 2000 + i*7919%12001 }

func writeSmallSet(dir string) (j job) {
	type entry struct {
		Class string `json:"class"`
		Slug  string `json:"slug"`
	}
	var index []entry
	for i := range smallAtoms {
		slug := fmt.Sprintf("atom-%d", i)
		j.add(dir, "small", slug, smallAssetSize(i))
		index = append(index, entry{"small", slug + "@1.0.0"})
	}
	check(os.MkdirAll(filepath.Join(dir, "exports"), 0o755))
	check(os.WriteFile(filepath.Join(dir, "exports", "catalog.json"), must(json.Marshal(index)), 0o644))
	return j
}

// firstSmall is the job of reading the first n atoms of the small set.
func (r *rig) firstSmall(n int) job {
	j := job{files: r.small.files[:2*n]}
	for i := range n {
		j.size += int64(manifestSize + smallAssetSize(i))
	}
	return j
}
