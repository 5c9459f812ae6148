package verify

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/tomlfile"
)

const (
	lockFormat  = 1
	maxLockSize = 256 << 20
)

// Pin is the exact files of one atom, sorted by name.
type Pin []atom.File

// Lock is the content of a lock file.
type Lock map[atom.ID]Pin

// Digest covers every file's name and bytes: it is the SHA-256 of what sha256sum prints for them.
func (p Pin) Digest() atom.Digest {
	sum := sha256.New()
	for _, file := range p {
		fmt.Fprintf(sum, "%x  %s\n", file.Digest[:], file.Name)
	}
	return atom.Digest(sum.Sum(nil))
}

// Difference says how files first differ from the pin, or returns "" if they do not.
func (p Pin) Difference(files []atom.File) string {
	for _, want := range p {
		if i, ok := atom.FindFile(files, want.Name); !ok {
			return fmt.Sprintf("%q is missing", want.Name)
		} else if files[i].Digest != want.Digest {
			return fmt.Sprintf("%q differs", want.Name)
		}
	}
	for _, file := range files {
		if _, ok := atom.FindFile(p, file.Name); !ok {
			return fmt.Sprintf("%q is extra", file.Name)
		}
	}
	return ""
}

// IDs returns the pinned IDs in order.
func (l Lock) IDs() []atom.ID { return slices.SortedFunc(maps.Keys(l), atom.ID.Compare) }

// Encode writes a lock file: sorted, with a line for each file.
func (l Lock) Encode() []byte {
	var out bytes.Buffer
	fmt.Fprintf(&out, "# Written by `atoms cache lock`.\nformat = %d\n", lockFormat)
	for _, id := range l.IDs() {
		fmt.Fprintf(&out, "\n[[atom]]\nid = %q\ndigest = %q\nfiles = [\n", id, l[id].Digest())
		for _, file := range l[id] {
			// File names hold no control characters, so each escape that %q writes is also TOML's.
			fmt.Fprintf(&out, "  { name = %q, size = %d, digest = %q },\n", file.Name, file.Size, file.Digest)
		}
		out.WriteString("]\n")
	}
	return out.Bytes()
}

// ParseLock reads the lock file called name. Its error is of the kind atom.Config.
func ParseLock(name string, data []byte) (Lock, error) {
	top, err := tomlfile.Parse(name, data, maxLockSize)
	if err != nil && bytes.HasPrefix(data, []byte("{")) {
		return nil, atom.Errorf(atom.Config, "%s is JSON; write it with `atoms cache lock --json=false`", name)
	} else if err != nil {
		return nil, atom.Errorf(atom.Config, "%w", err)
	}
	if format := top.Int("format", 0); format > lockFormat {
		top.Fail("format", fmt.Sprintf("format %d is newer than this program's format %d; upgrade atoms", format, lockFormat))
	} else if format < 1 {
		top.Fail("format", "this is no lock file; write one with `atoms cache lock`")
	}
	lock := Lock{}
	for _, table := range top.Tables("atom") {
		id, err := atom.ParseID(table.String("id"))
		if err != nil {
			table.Fail("id", err.Error())
		}
		pin := readPin(table)
		if earlier, ok := lock[id]; ok && !slices.Equal(earlier, pin) {
			table.Fail("id", id.String()+" is pinned twice, to different content; keep one")
		}
		lock[id] = pin
	}
	if err := top.Err(); err != nil {
		return nil, atom.Errorf(atom.Config, "%w", err)
	}
	return lock, nil
}

func readPin(table tomlfile.Table) Pin {
	var pin Pin
	var names []string
	for _, entry := range table.Tables("files") {
		file := atom.File{Name: entry.String("name"), Size: entry.Int("size", 0), Digest: readDigest(entry)}
		pin, names = append(pin, file), append(names, file.Name)
	}
	slices.SortFunc(pin, func(a, b atom.File) int { return strings.Compare(a.Name, b.Name) })
	const remedy = "; write the entry anew with `atoms cache lock`"
	if err := atom.CheckFileNames(names); err != nil {
		table.Fail("files", err.Error())
	} else if !slices.Contains(names, atom.ManifestName) {
		table.Fail("files", "lacks "+atom.ManifestName+remedy)
	} else if readDigest(table) != pin.Digest() {
		table.Fail("digest", "does not match the files listed for "+table.String("id")+remedy)
	}
	return pin
}

func readDigest(table tomlfile.Table) (digest atom.Digest) {
	if err := digest.UnmarshalText([]byte(table.String("digest"))); err != nil {
		table.Fail("digest", err.Error())
	}
	return digest
}
