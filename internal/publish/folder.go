// Package publish is the author's side: it checks, hashes, signs and indexes the atoms in a catalog's folder.
//
// It judges an atom with the code that readers use. Each command edits the manifest in memory, reads the result
// as a reader would, and only then writes it, so a command that fails changes nothing.
package publish

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
	"github.com/atomcache/atomcache/verify"
)

const hashKey = "content_hash"

// Outcome is what a command found and did in one atom.
type Outcome struct {
	ID          string   `json:"id"`
	ContentHash string   `json:"content_hash"`
	Changed     bool     `json:"changed"`
	Lifecycle   string   `json:"lifecycle,omitempty"`
	SignedBy    string   `json:"signed_by,omitempty"`
	Index       string   `json:"index,omitempty"`
	Declared    []string `json:"declared,omitempty"` // the files that this command added to the manifest
	Warnings    []string `json:"-"`
}

// folder is one atom's folder, with a manifest that may have edits which are not saved yet.
type folder struct {
	dir         string
	saved, data []byte
	top         tomlfile.Table // of data
	manifest    *atom.Manifest
	hash        string // as written, so perhaps a placeholder such as "TODO"

	files     []atom.File
	litter    []string // left out of files
	irregular []string // links and the like, which are no part of an atom either
}

func open(dir string) (*folder, error) {
	f, err := openManifest(dir)
	if err != nil {
		return nil, err
	}
	return f, f.readFiles()
}

func openManifest(dir string) (*folder, error) {
	f := &folder{dir: dir}
	info, err := os.Lstat(f.path(atom.ManifestName))
	if err == nil && !info.Mode().IsRegular() {
		return nil, atom.Errorf(atom.Invalid, "%s is no regular file; put the file itself there", atom.ManifestName)
	}
	if f.saved, err = readStart(f.path(atom.ManifestName), atom.MaxManifestSize+1); err != nil {
		return nil, atom.Errorf(atom.Usage,
			"%s has no readable %s (%w); name an atom's folder", dir, atom.ManifestName, errors.Unwrap(err))
	}
	return f, f.edit(f.saved, nil)
}

func (f *folder) path(name string) string { return filepath.Join(f.dir, name) }

func (f *folder) changed() bool { return !bytes.Equal(f.data, f.saved) }

// edit takes the result of one of tomlfile's edits as the manifest.
func (f *folder) edit(data []byte, err error) error {
	if err != nil {
		return atom.Errorf(atom.Invalid, "%s: %w", atom.ManifestName, err)
	}
	f.data, f.hash = data, ""
	if f.top, err = tomlfile.Parse(atom.ManifestName, data, atom.MaxManifestSize); err == nil { // ParseManifest reports a failure.
		f.hash = strings.TrimSpace(f.top.String(hashKey))
	}
	// A placeholder is let through, as a hash that differs.
	if f.hash != "" && !f.hashed() {
		if data, err = f.top.SetString(hashKey, "", "version"); err != nil {
			return err
		}
	}
	f.manifest, err = atom.ParseManifest(data)
	return err
}

func (f *folder) hashed() bool { return new(atom.Digest).UnmarshalText([]byte(f.hash)) == nil }

func (f *folder) declares(name string) bool { return slices.Contains(f.manifest.Declared, name) }

func (f *folder) names() (names []string) {
	for _, file := range f.files {
		names = append(names, file.Name)
	}
	return names
}

// readFiles takes the files that a source would take from this folder.
func (f *folder) readFiles() error {
	var names []string
	err := fs.WalkDir(os.DirFS(f.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case len(names) > atom.MaxFiles:
			return fs.SkipAll // enough to be refused
		case entry.IsDir():
		case atom.IsLitter(name) && !f.declares(name):
			if entry.Type().IsRegular() {
				f.litter = append(f.litter, name)
			}
		case entry.Type().IsRegular():
			names = append(names, name)
		default:
			f.irregular = append(f.irregular, name)
		}
		return nil
	})
	if err == nil {
		err = f.describe(names)
	}
	if err != nil || len(f.litter) == 0 || !f.hashed() || f.hashMatches() {
		return err
	}
	// Litter belongs to the atom after all if the hash was made with it.
	littered := *f
	if littered.describe(slices.Concat(names, f.litter)) == nil && littered.hashMatches() {
		f.files, f.litter = littered.files, nil
	}
	return nil
}

func (f *folder) describe(names []string) error {
	if err := atom.CheckFileNames(names); err != nil {
		return err
	}
	f.files = nil
	for _, name := range slices.Sorted(slices.Values(names)) {
		file, err := os.Open(f.path(name))
		if err != nil {
			return err
		}
		sum := sha256.New()
		size, err := io.Copy(sum, file)
		if err := errors.Join(err, file.Close()); err != nil {
			return err
		}
		f.files = append(f.files, atom.File{Name: name, Size: size, Digest: atom.Digest(sum.Sum(nil))})
	}
	return nil
}

// content is the atom as it will be once the manifest is saved.
func (f *folder) content() verify.Content {
	files := slices.Clone(f.files)
	if i, ok := atom.FindFile(files, atom.ManifestName); ok {
		files[i].Size, files[i].Digest = int64(len(f.data)), sha256.Sum256(f.data)
	}
	return verify.Content{Manifest: f.manifest, Files: files, Open: func(name string) (verify.Reader, error) {
		if name == atom.ManifestName {
			return memoryFile{bytes.NewReader(f.data)}, nil
		}
		return os.Open(f.path(name))
	}}
}

type memoryFile struct{ *bytes.Reader }

func (memoryFile) Close() error { return nil }

// hashMatches looks at the hash alone. A declared file that is missing is reported apart from it.
func (f *folder) hashMatches() bool {
	content := f.content()
	content.Manifest = &atom.Manifest{ContentHash: f.hash, Asset: f.manifest.Asset}
	_, err := verify.Hash(content)
	return err == nil && f.hashed()
}

func (f *folder) outcome() Outcome {
	return Outcome{ID: f.manifest.ID.String(), ContentHash: f.hash, Changed: f.changed()}
}

func (f *folder) change() change {
	return change{path: f.path(atom.ManifestName), before: f.saved, after: f.data, covers: f.files}
}

func readStart(path string, size int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, size))
}
