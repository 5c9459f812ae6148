// Package publish prepares an atom's folder for a catalog.
package publish

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/tomlfile"
	"github.com/atomcache/atomcache/verify"
)

const hashKey = "content_hash"

// Outcome is what Canonicalize found and did.
type Outcome struct {
	ID          string   `json:"id"`
	ContentHash string   `json:"content_hash"`
	Changed     bool     `json:"changed"`
	Warnings    []string `json:"-"`
}

// Canonicalize writes the canonical hash of the files in dir into its atom.toml, and changes no other byte.
// It leaves a hash that matches under any scheme, and replaces one that does not only if forced.
func Canonicalize(dir string, force bool) (Outcome, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return Outcome{}, atom.Errorf(atom.Usage, "%w; name the folder that holds %s", err, atom.ManifestName)
	}
	defer root.Close()
	data, err := root.ReadFile(atom.ManifestName)
	if err != nil {
		return Outcome{}, atom.Errorf(atom.Usage, "%s has no readable %s (%w); name an atom's folder", dir, atom.ManifestName, errors.Unwrap(err))
	}
	manifest, written, err := parseApartFromHash(data)
	if err != nil {
		return Outcome{}, err
	}
	content, warnings, err := readContent(root, manifest)
	if err != nil {
		return Outcome{}, err
	}
	if name := filepath.Base(dir); strings.Contains(name, "@") && name != manifest.ID.Name() {
		warnings = append(warnings, fmt.Sprintf("the folder is %s, but the manifest is for %s; make them agree", name, manifest.ID.Name()))
	}
	outcome := Outcome{ID: manifest.ID.String(), ContentHash: written, Warnings: warnings}
	canonical, err := verify.Sum(content, verify.Canonical)
	if err != nil {
		return outcome, err
	}
	if manifest.ContentHash = written; written != "" {
		if _, err := verify.Hash(content); err == nil {
			return outcome, nil
		} else if !force {
			return outcome, atom.Errorf(atom.HashMismatch, "%s is %q, but the files give %s; to replace it, add --force", hashKey, written, canonical)
		}
	}
	if len(manifest.Signatures) > 0 {
		outcome.Warnings = append(outcome.Warnings, "the hash has changed, so the atom must be signed again")
	}
	outcome.ContentHash, outcome.Changed = canonical.String(), true
	if data, err = tomlfile.SetString(data, hashKey, outcome.ContentHash, "version"); err != nil {
		return outcome, err
	}
	return outcome, replaceManifest(root, data)
}

// parseApartFromHash lets a placeholder such as "TODO" through, as a hash that differs.
func parseApartFromHash(data []byte) (m *atom.Manifest, written string, err error) {
	if top, err := tomlfile.Parse(atom.ManifestName, data, atom.MaxManifestSize); err == nil {
		if written = strings.TrimSpace(top.String(hashKey)); written != "" {
			if data, err = tomlfile.SetString(data, hashKey, "", "version"); err != nil {
				return nil, "", err
			}
		}
	}
	m, err = atom.ParseManifest(data)
	return m, written, err
}

func replaceManifest(root *os.Root, data []byte) error {
	info, err := root.Stat(atom.ManifestName)
	if err != nil {
		return err
	}
	temporary := fmt.Sprintf(".%s.%d", atom.ManifestName, os.Getpid())
	file, err := root.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Chmod(info.Mode().Perm()), file.Sync(), file.Close()); err == nil {
		err = root.Rename(temporary, atom.ManifestName)
	}
	if err != nil {
		_ = root.Remove(temporary)
	}
	return err
}

// readContent takes every regular file, as a local source does.
func readContent(root *os.Root, manifest *atom.Manifest) (content verify.Content, warnings []string, err error) {
	var names []string
	err = fs.WalkDir(root.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			names = append(names, name)
		} else if err == nil && !entry.IsDir() {
			warnings = append(warnings, fmt.Sprintf("%q is no regular file, and is no part of the atom", name))
		}
		return err
	})
	if slices.Sort(names); err == nil {
		err = atom.CheckFileNames(names)
	}
	if err != nil {
		return content, nil, err
	}
	content = verify.Content{Manifest: manifest, Open: func(name string) (verify.Reader, error) { return root.Open(name) }}
	for _, name := range names {
		file, err := describe(root, name)
		if err != nil {
			return content, nil, err
		}
		content.Files = append(content.Files, file)
		if !slices.Contains(manifest.Declared, name) && name != "spec.yaml" {
			warnings = append(warnings, fmt.Sprintf(
				"%q is hashed but not declared, so over HTTP it arrives only if the server lists it; add it to `files`, or remove it", name))
		}
	}
	return content, warnings, manifest.CheckComplete(content.Files)
}

func describe(root *os.Root, name string) (atom.File, error) {
	file, err := root.Open(name)
	if err != nil {
		return atom.File{}, err
	}
	defer file.Close()
	sum := sha256.New()
	size, err := io.Copy(sum, file)
	return atom.File{Name: name, Size: size, Digest: atom.Digest(sum.Sum(nil))}, err
}
