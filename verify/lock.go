package verify

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

const lockFormat = 1

// MaxLockFileSize is the size of the largest lock file that can be read.
const MaxLockFileSize = 256 << 20

// conflictMarker is what git leaves in a file that two branches have changed.
var conflictMarker = regexp.MustCompile(`(?m)^(<{7}|>{7}) `)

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
// The keys other than id, digest and files need no new format. A program that does not know them holds
// the atom to its exact files, and so accepts nothing that it should not.
func (l LockFile) Encode() []byte {
	var out bytes.Buffer
	fmt.Fprintf(&out, "# Written by `atoms cache lock`.\nformat = %d\n", lockFormat)
	for _, id := range l.IDs() {
		pinned := cmp.Or(l[id], &Pinned{})
		fmt.Fprintf(&out, "\n[[atom]]\nid = %q\ndigest = %q\n", id, pinned.Files.Digest())
		pinned.Notes.encode(&out, id)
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

// encode leaves out what could not be read again.
func (n Notes) encode(out *bytes.Buffer, id atom.ID) {
	if validQuery(id, n.Wanted) {
		fmt.Fprintf(out, "wanted = %q\n", n.Wanted)
	}
	if n.Indirect {
		out.WriteString("indirect = true\n")
	}
	if len(n.Refs) > 0 && !slices.ContainsFunc(n.Refs, isNoName) {
		fmt.Fprintf(out, "refs = [\"%s\"]\n", strings.Join(n.Refs, `", "`))
	}
	if keys := n.Origin.Keys(); keys != nil {
		fmt.Fprintf(out, "source = { %s }\n", strings.Join(keys, ", "))
	}
}

func validQuery(id atom.ID, query string) bool {
	_, ok := atom.ParseAlias(id.Catalog + "/" + id.Class + "/" + id.Slug + "@" + query)
	return ok
}

func isNoName(text string) bool {
	_, isAlias := atom.ParseAlias(text)
	_, err := atom.ParseID(text)
	return !isAlias && err != nil
}

// Keys returns each as a line of TOML. It returns nil if there is no URL, or if a value is not plain text.
func (o Origin) Keys() (lines []string) {
	for _, key := range [][2]string{{"url", o.URL}, {"ref", o.Ref}, {"subdir", o.Subdir}, {"layout", o.Layout}} {
		if quoted := strconv.Quote(key[1]); o.URL == "" || quoted != `"`+key[1]+`"` {
			return nil
		} else if key[1] != "" {
			lines = append(lines, key[0]+" = "+quoted)
		}
	}
	return lines
}

func readNotes(table tomlfile.Table, id atom.ID) Notes {
	notes := Notes{Wanted: table.String("wanted"), Indirect: table.Bool("indirect"), Refs: table.Strings("refs")}
	if notes.Wanted == id.Version {
		notes.Wanted = ""
	} else if notes.Wanted != "" && !validQuery(id, notes.Wanted) {
		table.Fail("wanted", `must be "latest", or a version's first numbers, such as "1" or "1.2"`)
	}
	if slices.ContainsFunc(notes.Refs, isNoName) {
		table.Fail("refs", "must be IDs or aliases; remove the line, and run `atoms update`")
	}
	source := table.Lenient().Table("source")
	notes.Origin = Origin{source.String("url"), source.String("ref"), source.String("subdir"), source.String("layout")}
	return notes
}

func writeDigests(out *bytes.Buffer, key string, digests []atom.Digest) {
	if len(digests) > 0 {
		fmt.Fprintf(out, ", %s = %s", key, strings.ReplaceAll(fmt.Sprintf("%q", digests), " ", ", "))
	}
}

// ParseLockFile reads the lock file called name. Its error is of the kind atom.Config.
func ParseLockFile(name string, data []byte) (LockFile, error) {
	if len(data) <= MaxLockFileSize {
		if lock := parseUnedited(data); lock != nil {
			return lock, nil
		}
	}
	return parseLockTOML(name, data)
}

func parseLockTOML(name string, data []byte) (LockFile, error) {
	top, err := tomlfile.Parse(name, data, MaxLockFileSize)
	if err != nil && bytes.HasPrefix(data, []byte("{")) {
		return nil, atom.Errorf(atom.Config, "%s is JSON; write it with `atoms cache lock --json=false`", name)
	} else if err != nil {
		if text, _ := tomlfile.Text(data[:min(len(data), MaxLockFileSize)]); conflictMarker.MatchString(text) {
			return nil, atom.Errorf(atom.Config, "%s has the conflict markers of a merge; `atoms update` resolves them", name)
		}
		return nil, atom.Errorf(atom.Config, "%w", err)
	}
	if format := top.Int("format", 0); format > lockFormat {
		top.Fail("format", fmt.Sprintf("format %d is newer than this program's format %d; upgrade atoms", format, lockFormat))
	} else if format < 1 {
		top.Fail("format", "this is no lock file; move it away, and write one with `atoms add`")
	}
	lock := LockFile{}
	for _, table := range top.Tables("atom") {
		id, err := atom.ParseID(table.String("id"))
		if err != nil {
			table.Fail("id", err.Error())
		}
		pinned := &Pinned{Files: readPin(table), Commit: readCommit(table), Manifest: readManifestPin(table), Notes: readNotes(table, id)}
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

const rewriteEntry = "; delete the entry, and pin the atom again with `atoms add`"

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
