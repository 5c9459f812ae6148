package publish

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/spelling"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// defaultMaxSize is the max_atom_size of a reader who has not set one.
const defaultMaxSize = 2 << 30

// Problem is one thing that a reader would refuse or miss, and the file or folder to mend.
type Problem struct {
	Code    atom.Kind `json:"code"`
	Message string    `json:"message"`
	Path    string    `json:"path"`
}

// Problems is the error of a command that found several things to mend.
type Problems []Problem

func (p Problems) Error() string { return fmt.Sprintf("%s: %s", p[0].Path, p[0].Message) }

func (p *Problems) add(path string, err error) {
	if err == nil {
		return
	}
	kind := atom.KindOf(err)
	if kind != atom.HashMismatch && kind != atom.OverLimit && kind != atom.Storage {
		kind = atom.Invalid // Every problem in a catalog's files has the same exit code.
	}
	*p = append(*p, Problem{Code: kind, Message: err.Error(), Path: path})
}

func (p *Problems) addf(path, format string, args ...any) {
	p.add(path, atom.Errorf(atom.Invalid, format, args...))
}

// check finds all that is wrong within the folder.
func (f *folder) check() Problems {
	problems := f.straySuccessors()
	if f.manifest.Lifecycle == atom.Retired {
		return problems // Readers do not look at its files.
	}
	problems = slices.Concat(problems, f.missingFiles(), f.missedFiles(), f.lfsPointers())
	manifest := f.path(atom.ManifestName)
	if f.hash == "" && f.manifest.Lifecycle.Released() {
		problems.addf(manifest, "a %s atom needs a %s; run `atoms publish`", f.manifest.Lifecycle, hashKey)
	} else if f.hash != "" && !f.hashMatches() {
		problems.add(manifest, f.staleHash("once the files are right, run `atoms canonicalize --force`"))
	}
	if size := atom.TotalSize(f.files); size > defaultMaxSize {
		problems.add(f.dir, atom.Errorf(atom.OverLimit,
			"the atom is over the 2 GiB that readers accept by default; split it"))
	}
	return problems
}

// missingFiles are declared, but not there.
func (f *folder) missingFiles() (problems Problems) {
	for _, name := range f.manifest.Declared {
		if _, ok := atom.FindFile(f.files, name); ok || slices.Contains(f.irregular, name) {
			continue
		}
		twin := spelling.Twin(name, f.names())
		if info, err := os.Lstat(f.path(name)); err == nil && info.IsDir() {
			problems.addf(f.path(name),
				"it is a folder, but %s declares it as a file; declare each file in it instead", atom.ManifestName)
		} else if twin != "" {
			problems.addf(f.path(twin), "it is declared as %s; rename it", spelling.Contrast(name, twin))
		} else {
			problems.addf(f.path(name), "it is declared, but missing; add it, or take it out of %s", atom.ManifestName)
		}
	}
	return problems
}

// missedFiles are there, but a reader over HTTP may not get them.
func (f *folder) missedFiles() (problems Problems) {
	for _, name := range f.irregular {
		problems.addf(f.path(name), "it is a symbolic link or another special file; put the file itself there, or remove it")
	}
	undeclared := f.undeclared()
	for _, file := range f.files {
		if isHidden(file.Name) {
			problems.addf(f.path(file.Name),
				"it is hidden, and many servers refuse names that start with a dot; rename or remove it")
		} else if slices.Contains(undeclared, file.Name) {
			problems.addf(f.path(file.Name),
				"it is not declared, so readers over HTTP miss it; add it to `files`, or remove it")
		}
	}
	return problems
}

// spoiledNames warns of the files, and of their folders below tops, that would not survive a checkout on a Mac.
func spoiledNames(paths []string, tops ...string) (warnings []string) {
	first, seen := map[string]string{}, map[string]bool{}
	for _, top := range tops {
		seen[filepath.Clean(top)] = true
	}
	for _, path := range paths {
		for ; !seen[path]; path = filepath.Dir(path) {
			seen[path] = true
			name := filepath.Base(path)
			if key := filepath.Dir(path) + "/" + spelling.Fold(name); first[key] != "" {
				warnings = append(warnings, fmt.Sprintf("%s: there is also %s, and a Mac keeps only one of the two; rename one",
					path, spelling.Contrast(first[key], name)))
			} else if first[key] = name; !norm.NFC.IsNormalString(name) {
				warnings = append(warnings, path+": its name is not in the Unicode normal form NFC, which git on a Mac "+
					"would change it to, so that readers miss it; rename it, or keep to ASCII")
			}
		}
	}
	return warnings
}

func isHidden(name string) bool { return strings.Contains("/"+name, "/.") }

// undeclared leaves out spec.yaml, which readers ask for anyway, and keep unless it is empty.
func (f *folder) undeclared() (names []string) {
	for _, file := range f.files {
		if guessed := file.Name == "spec.yaml" && file.Size > 0; !guessed && !f.declares(file.Name) {
			names = append(names, file.Name)
		}
	}
	return names
}

func (f *folder) lfsPointers() (problems Problems) {
	for _, file := range f.files {
		head, err := readStart(f.path(file.Name), atom.MaxLFSPointerSize)
		if problems.add(f.path(file.Name), err); atom.IsLFSPointer(head) {
			problems.addf(f.path(file.Name),
				"it is a Git LFS pointer, not the file itself; run `git lfs pull`, or keep it out of LFS")
		}
	}
	return problems
}

// straySuccessors finds a superseded_by where readers do not look. A line added at the end of a signed manifest
// lands in a signature's table, for one.
func (f *folder) straySuccessors() (problems Problems) {
	const key = "superseded_by"
	var search func(table tomlfile.Table, depth int)
	search = func(table tomlfile.Table, depth int) {
		if depth > 1 && table.Has(key) {
			problems.addf(f.path(atom.ManifestName),
				"%s: it is inside the wrong table, where readers miss it; move it above the first [table]", table.Where(key))
		}
		for _, name := range table.Keys() {
			next := depth + 1
			if !table.Lenient().IsTable(name) {
				next++ // Each table of an array lies one level deeper still.
			}
			for _, below := range table.Below(name) {
				search(below, next)
			}
		}
	}
	search(f.top, 0)
	return problems
}
