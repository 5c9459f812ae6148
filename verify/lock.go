package verify

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

const (
	lockFormat  = 1
	maxLockSize = 256 << 20
)

// commitPattern is a whole SHA-1 or SHA-256 object name. Nothing else may reach a URL or git's command line.
var commitPattern = regexp.MustCompile(`^(?:[0-9a-f]{40}|[0-9a-f]{64})$`)

// LockFile is the content of a lock file.
type LockFile map[atom.ID]*Pinned

// Lock is the exact files that a lock file pins, and nothing else of it.
//
// Deprecated: Use LockFile.
type Lock map[atom.ID]Pin

// IDs returns the pinned IDs in order.
func (l Lock) IDs() []atom.ID { return slices.SortedFunc(maps.Keys(l), atom.ID.Compare) }

// Encode writes a lock file whose pins allow no change at all.
func (l Lock) Encode() []byte {
	file := LockFile{}
	for id, pin := range l {
		file[id] = &Pinned{Files: pin}
	}
	return file.Encode()
}

// ParseLock is ParseLockFile for a caller that needs only the files.
//
// Deprecated: Use ParseLockFile.
func ParseLock(name string, data []byte) (Lock, error) {
	file, err := ParseLockFile(name, data)
	if err != nil {
		return nil, err
	}
	lock := Lock{}
	for id, pinned := range file {
		lock[id] = pinned.Files
	}
	return lock, nil
}

// IDs returns the pinned IDs in order.
func (l LockFile) IDs() []atom.ID { return slices.SortedFunc(maps.Keys(l), atom.ID.Compare) }

// Encode writes the lock file: sorted, with a line for each file.
//
// The keys commit and manifest need no new format. A program that does not know them holds
// the atom to its exact files, and so accepts nothing that it should not.
func (l LockFile) Encode() []byte {
	var out bytes.Buffer
	fmt.Fprintf(&out, "# Written by `atoms cache lock`.\nformat = %d\n", lockFormat)
	for _, id := range l.IDs() {
		pinned := cmp.Or(l[id], &Pinned{})
		fmt.Fprintf(&out, "\n[[atom]]\nid = %q\ndigest = %q\n", id, pinned.Files.Digest())
		if commitPattern.MatchString(pinned.Commit) {
			fmt.Fprintf(&out, "commit = %q\n", pinned.Commit)
		}
		out.WriteString("files = [\n")
		for _, file := range pinned.Files {
			// File names hold no control characters, so each escape that %q writes is also TOML's.
			fmt.Fprintf(&out, "  { name = %q, size = %d, digest = %q },\n", file.Name, file.Size, file.Digest)
		}
		out.WriteString("]\n")
		if m := pinned.Manifest; m != nil {
			fmt.Fprintf(&out, "manifest = { unsigned = %q, undeprecated = %q", m.Unsigned, m.Undeprecated)
			writeDigests(&out, "signatures", m.Signatures)
			writeDigests(&out, "signature_tables", m.SignatureTables)
			out.WriteString(" }\n")
		}
	}
	return out.Bytes()
}

func writeDigests(out *bytes.Buffer, key string, digests []atom.Digest) {
	if len(digests) > 0 {
		fmt.Fprintf(out, ", %s = %s", key, strings.ReplaceAll(fmt.Sprintf("%q", digests), " ", ", "))
	}
}

// ParseLockFile reads the lock file called name. Its error is of the kind atom.Config.
func ParseLockFile(name string, data []byte) (LockFile, error) {
	if len(data) <= maxLockSize {
		if lock := parseUnedited(data); lock != nil {
			return lock, nil
		}
	}
	return parseLockTOML(name, data)
}

func parseLockTOML(name string, data []byte) (LockFile, error) {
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
	lock := LockFile{}
	for _, table := range top.Tables("atom") {
		id, err := atom.ParseID(table.String("id"))
		if err != nil {
			table.Fail("id", err.Error())
		}
		pinned := &Pinned{Files: readPin(table), Commit: readCommit(table), Manifest: readManifestPin(table)}
		if earlier, ok := lock[id]; ok && !slices.Equal(earlier.Files, pinned.Files) {
			table.Fail("id", id.String()+" is pinned twice, to different content; keep one")
		}
		lock[id] = pinned
	}
	if err := top.Err(); err != nil {
		return nil, atom.Errorf(atom.Config, "%w", err)
	}
	return lock, nil
}

func readCommit(table tomlfile.Table) string {
	commit := strings.ToLower(table.String("commit"))
	if table.Has("commit") && !commitPattern.MatchString(commit) {
		table.Fail("commit", "must be a whole commit in hex, of 40 or 64 digits; correct it, or remove the line")
	}
	return commit
}

func readManifestPin(entry tomlfile.Table) *ManifestPin {
	if !entry.Has("manifest") {
		return nil
	}
	table := entry.Table("manifest")
	return &ManifestPin{
		Unsigned: readDigest(table, "unsigned"), Undeprecated: readDigest(table, "undeprecated"),
		Signatures: readDigests(table, "signatures"), SignatureTables: readDigests(table, "signature_tables"),
	}
}

func readDigests(table tomlfile.Table, key string) (digests []atom.Digest) {
	for _, text := range table.Strings(key) {
		digests = append(digests, parseDigest(table, key, text))
	}
	return digests
}

const rewriteEntry = "; write the entry anew with `atoms cache lock`"

func readPin(table tomlfile.Table) Pin {
	var pin Pin
	for _, entry := range table.Tables("files") {
		pin = append(pin, atom.File{Name: entry.String("name"), Size: entry.Int("size", 0), Digest: readDigest(entry, "digest")})
	}
	err := checkPinnedNames(pin)
	slices.SortFunc(pin, byName)
	if err != nil {
		table.Fail("files", err.Error())
	} else if readDigest(table, "digest") != pin.Digest() {
		table.Fail("digest", "does not match the files listed for "+table.String("id")+rewriteEntry)
	}
	return pin
}

func byName(a, b atom.File) int { return strings.Compare(a.Name, b.Name) }

func checkPinnedNames(pin Pin) error {
	names := make([]string, len(pin))
	for i, file := range pin {
		names[i] = file.Name
	}
	if err := atom.CheckFileNames(names); err != nil {
		return err
	} else if !slices.Contains(names, atom.ManifestName) {
		return errors.New("lacks " + atom.ManifestName + rewriteEntry)
	}
	return nil
}

func readDigest(table tomlfile.Table, key string) atom.Digest {
	return parseDigest(table, key, table.String(key))
}

func parseDigest(table tomlfile.Table, key, text string) (digest atom.Digest) {
	if err := digest.UnmarshalText([]byte(text)); err != nil {
		table.Fail(key, err.Error())
	}
	return digest
}
