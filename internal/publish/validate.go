package publish

import (
	"path/filepath"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// Checked is the verdict on one atom.
type Checked struct {
	ID       string   `json:"id"` // empty if the manifest cannot be read
	Path     string   `json:"path"`
	Valid    bool     `json:"valid"`
	Problems Problems `json:"errors"`
}

// Validation is what Validate found.
type Validation struct {
	Atoms    []Checked
	Problems Problems // of indexes
	Warnings []string
}

// Validate reports all that a reader over HTTP would refuse or miss in an atom, or in the atoms below a folder.
// It checks signatures for the catalogs that trust has keys for.
func Validate(path string, trust map[string]verify.Trust) (Validation, error) {
	if filepath.Base(path) == atom.ManifestName {
		path = filepath.Dir(path)
	}
	atoms, err := survey(path)
	if err != nil {
		return Validation{}, err
	}
	var v Validation
	for _, a := range atoms {
		checked := Checked{Path: filepath.Join(a.dir, atom.ManifestName), Problems: a.problems}
		if f := a.folder; f != nil {
			checked.ID = f.manifest.ID.String()
			checked.Problems = append(checked.Problems, f.validate(trust[f.manifest.ID.Catalog])...)
			for _, name := range f.litter {
				v.Warnings = append(v.Warnings, f.path(name)+": it is litter, and no part of the atom")
			}
		}
		checked.Valid, checked.Problems = len(checked.Problems) == 0, append(Problems{}, checked.Problems...)
		v.Atoms = append(v.Atoms, checked)
	}
	for _, c := range catalogsOf(atoms) {
		if within(c.top, realPath(path)) {
			problems, warnings := c.checkIndex()
			v.Problems, v.Warnings = append(v.Problems, problems...), append(v.Warnings, warnings...)
		}
	}
	return v, nil
}

func (f *folder) validate(trust verify.Trust) (problems Problems) {
	if f.manifest.Lifecycle == atom.Retired {
		return f.check()
	}
	if err := f.readFiles(); err != nil {
		problems.add(f.dir, err)
		return problems
	}
	problems = f.check()
	unsignedDraft := f.manifest.Lifecycle == atom.Draft && len(f.manifest.Signatures) == 0
	if len(problems) > 0 || len(trust.Keys) == 0 || unsignedDraft {
		return problems
	}
	signatures, err := f.signatures(trust)
	if err == nil {
		err = trust.Judge(f.manifest.ID.Class, signatures, time.Now())
	}
	problems.add(f.path(atom.ManifestName), err)
	return problems
}
