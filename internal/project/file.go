package project

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
	"github.com/atomcache/atomcache/mirror"
	"github.com/atomcache/atomcache/verify"
)

// FileName is that of a project's lock file.
const FileName = "atoms.lock"

// Find returns the nearest lock file, in the working folder or above it, up to the top of a git work tree.
// If there is none, it returns the path of a new one.
func Find() (path string, found bool) {
	var below fs.FileInfo
	for dir := "."; ; dir = filepath.Join(dir, "..") {
		folder, err := os.Stat(dir)
		if err != nil || (below != nil && os.SameFile(folder, below)) {
			return FileName, false
		}
		path, below = filepath.Join(dir, FileName), folder
		// Anyone could have put a file in a folder such as /tmp.
		if info, err := os.Lstat(path); err == nil && (dir == "." || folder.Mode()&fs.ModeSticky == 0 || isOwn(info)) {
			return path, true
		} else if _, err := os.Lstat(filepath.Join(dir, ".git")); err == nil {
			return FileName, false
		}
	}
}

func isOwn(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(stat.Uid) == os.Geteuid()
}

// File is a lock file as it was read.
type File struct {
	Path string
	Pins verify.LockFile

	text []byte
	// unsettled is nil unless the file has conflict markers. It has the pins on which the two sides differ.
	unsettled map[atom.ID]bool
	replaced  bool // The text is none that could be kept.
}

// Read reads a lock file. With create, one that does not exist is empty.
func Read(path string, create bool) (*File, error) {
	text, err := ops.ReadLockText(path)
	if create && (errors.Is(err, fs.ErrNotExist) || (err == nil && len(text) == 0)) {
		return &File{Path: path, Pins: verify.LockFile{}, replaced: true}, nil
	} else if err != nil {
		return nil, err
	}
	pins, err := verify.ParseLockFile(path, text)
	return &File{Path: path, Pins: pins, text: text}, err
}

// ReadToOverwrite is Read for a file that may hold anything, or not exist. It warns if that is no lock file.
func ReadToOverwrite(path string) (file *File, warnings []string) {
	file = &File{Path: path, replaced: true}
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() == 0 {
		return file, nil
	}
	merged, err := ReadMerged(path)
	if err != nil {
		file.text, _ = ops.ReadLockText(path) // Save then fails.
		return file, []string{path + " could not be read as a lock file, and is replaced"}
	}
	merged.replaced = true
	return merged, merged.conflictWarnings()
}

func (f *File) conflictWarnings() []string {
	if f.unsettled == nil {
		return nil
	}
	return []string{f.Path + " had conflict markers, which are resolved; if one side had removed a pin, it may be back, and `atoms remove` drops it"}
}

var (
	conflict = regexp.MustCompile(`(?ms)^<{7}[^\n]*\n(.*?)(?:^\|{7}[^\n]*\n.*?)?^={7}\r?\n(.*?)^>{7}[^\n]*\n?`)
	// These find what is left of a table whose lines git has taken from both sides.
	idLine       = regexp.MustCompile(`(?m)^id = "(.*)"`)
	wantedLine   = regexp.MustCompile(`(?m)^wanted = "(.*)"`)
	indirectLine = regexp.MustCompile(`(?m)^indirect = true`)
)

// ReadMerged is Read for a file that may have conflict markers. It keeps the pins of both sides.
func ReadMerged(path string) (*File, error) {
	file, failure := Read(path, false)
	if failure == nil || file == nil {
		return file, failure
	}
	text, _ := tomlfile.Text(file.text)
	if !conflict.MatchString(text) {
		return nil, failure
	}
	file.Pins, file.unsettled, file.replaced = verify.LockFile{}, map[atom.ID]bool{}, true
	for _, side := range []string{"$1", "$2"} {
		tables := strings.Split(conflict.ReplaceAllString(text, side), "[[atom]]")
		if _, err := verify.ParseLockFile(path, []byte(tables[0])); err != nil {
			return nil, err
		}
		for _, table := range tables[1:] {
			pins, err := verify.ParseLockFile(path, []byte(tables[0]+"[[atom]]"+table))
			if err != nil {
				if pins = salvage(table); pins == nil {
					return nil, atom.Errorf(atom.Config, "%s has a conflict that cannot be resolved; take one side, and run `atoms update`", path)
				}
			}
			file.merge(pins)
		}
	}
	return file, nil
}

// salvage returns a pin without files, or nil.
func salvage(table string) verify.LockFile {
	ids := idLine.FindAllStringSubmatch(table, 2)
	if len(ids) != 1 {
		return nil
	}
	id, err := atom.ParseID(ids[0][1])
	if err != nil {
		return nil
	}
	pin := &verify.Pinned{Notes: verify.Notes{Indirect: indirectLine.MatchString(table)}}
	if wanted := wantedLine.FindStringSubmatch(table); wanted != nil {
		pin.Notes.Wanted = wanted[1]
	}
	return verify.LockFile{id: pin}
}

func (f *File) merge(side verify.LockFile) {
	for id, pin := range side {
		other := f.Pins[id]
		if pin.Files == nil || (other != nil && !slices.Equal(other.Files, pin.Files)) {
			f.unsettled[id] = true
		}
		if other == nil || strictness(pin.Notes) > strictness(other.Notes) {
			f.Pins[id] = pin
		}
	}
}

// Save replaces the file's pins. If they are the same it leaves the file alone, with any comments.
func (f *File) Save(pins verify.LockFile) error {
	text := pins.Encode()
	if !f.replaced && bytes.Equal(text, f.Pins.Encode()) {
		return nil
	} else if bytes.Contains(f.text, []byte("\r\n")) {
		text = bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))
	}
	defer atomicfile.LockFolder(filepath.Dir(f.Path))()
	if err := atomicfile.Replace(f.Path, f.text, text); err != nil {
		return atom.Errorf(atom.Storage, "the lock file %q cannot be written: %w", f.Path, err)
	}
	return nil
}

// MissingSources returns the [[source]] tables that the pins note for catalogs which the config lacks, line by line.
func MissingSources(pins verify.LockFile, settings config.Config) (lines []string) {
	told := map[string]bool{}
	for _, id := range pins.IDs() {
		if keys := pins[id].Notes.Origin.Keys(); keys != nil && len(settings.Sources[id.Catalog]) == 0 && !told[id.Catalog] {
			told[id.Catalog] = true
			lines = append(append(lines, "[[source]]", fmt.Sprintf("catalog = %q", id.Catalog)), keys...)
		}
	}
	return lines
}

// Pinner decides what a lock file says of an atom that is pinned anew, so that as few of its lines change as can.
type Pinner struct {
	settings config.Config
	offline  bool
	lost     once[[2]string, bool] // by catalog and commit
}

// NewPinner asks nothing yet.
func NewPinner(settings config.Config, offline bool) *Pinner {
	return &Pinner{settings: settings, offline: offline}
}

// pin returns a new Pinned for the files of now, with the notes of old, which may be nil.
func (p *Pinner) pin(ctx context.Context, id atom.ID, old, now *verify.Pinned) *verify.Pinned {
	pin, sameFiles := *now, old != nil && slices.Equal(old.Files, now.Files)
	if old != nil {
		pin.Notes = old.Notes
	}
	if sameFiles && old.Manifest != nil {
		pin.Manifest = old.Manifest
	}
	if sameFiles && old.Commit != "" && old.Commit != now.Commit && (now.Commit == "" || !p.commitIsLost(ctx, id.Catalog, old.Commit)) {
		pin.Commit = old.Commit
	}
	if origin, ok := p.settings.Origins[id.Catalog]; ok && (!sameFiles || pin.Commit != old.Commit) {
		pin.Notes.Origin = origin
	}
	return &pin
}

func (p *Pinner) commitIsLost(ctx context.Context, catalog, commit string) bool {
	return p.lost.get([2]string{catalog, commit}, func() bool {
		sources := slices.DeleteFunc(slices.Clone(p.settings.Sources[catalog]), func(s mirror.Source) bool { return !s.HasSnapshots() })
		return len(sources) > 0 && !slices.ContainsFunc(sources, func(s mirror.Source) bool {
			return (p.offline && s.Remote()) || !s.LacksCommit(ctx, commit)
		})
	})
}

// Merge returns the old pins with the current ones in their place. Unless keepOthers is set, it has only the current IDs.
func (p *Pinner) Merge(ctx context.Context, old, current verify.LockFile, keepOthers bool) verify.LockFile {
	merged := verify.LockFile{}
	if keepOthers {
		maps.Copy(merged, old)
	}
	for id, now := range current {
		merged[id] = p.pin(ctx, id, old[id], now)
	}
	needed := withoutUnneeded(merged)
	for id := range current {
		merged[id].Notes.Indirect = merged[id].Notes.Indirect && needed[id] != nil // Its user has now asked for it.
	}
	return merged
}

// versions holds IDs by their slug.
type versions map[name][]atom.ID

func versionsOf(pins verify.LockFile) versions {
	v := versions{}
	for _, id := range pins.IDs() {
		v[name(id).slug()] = append(v[name(id).slug()], id)
	}
	return v
}

// find returns the pin that a name stands for under a lock file.
func (v versions) find(n name) (atom.ID, bool) {
	if matches := n.among(v[n.slug()]); len(matches) > 0 {
		return matches[0], true
	}
	return atom.ID{}, false
}

// withoutUnneeded returns the direct pins, and all that their references lead to.
func withoutUnneeded(pins verify.LockFile) verify.LockFile {
	needed, pinned := verify.LockFile{}, versionsOf(pins)
	queue := slices.DeleteFunc(pins.IDs(), func(id atom.ID) bool { return pins[id].Notes.Indirect })
	for ; len(queue) > 0; queue = queue[1:] {
		if id := queue[0]; needed[id] == nil {
			needed[id] = pins[id]
			for _, n := range notedRefs(pins[id]) {
				if target, ok := pinned.find(n); ok {
					queue = append(queue, target)
				}
			}
		}
	}
	return needed
}

func notedRefs(pin *verify.Pinned) (names []name) {
	for _, text := range pin.Notes.Refs {
		names = append(names, nameOf(text))
	}
	return names
}
