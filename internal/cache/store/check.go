package store

import (
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
)

// stray reports whether name is something that systems leave on a disk.
func stray(name string) bool {
	known := []string{
		"lost+found", ".localized", ".fseventsd", ".spotlight-v100", ".trashes", ".temporaryitems",
		".snapshot", ".zfs", "cachedir.tag", ".keep", ".gitkeep", ".gitignore",
	}
	name = strings.ToLower(name)
	if name == ".git" {
		return false // A checkout is somebody's work.
	}
	return atom.IsLitter(name) || slices.Contains(known, name) || strings.HasPrefix(name, ".trash-")
}

// Check refuses a root with a newer format, or one that holds things which are no cache.
// It looks into classes only if the check is deep, or the root is not yet marked as ours.
func (s *Store) Check(deep bool) error {
	marked, err := s.checkFormat()
	if err != nil {
		return err
	}
	foreign, err := s.findForeign(".", 0, deep || !marked, marked)
	if err != nil {
		return atom.Errorf(atom.Config, "the cache root %s cannot be read: %w", s.root.Name(), err)
	} else if _, isAlias := atom.ParseAlias(foreign); isAlias && !marked {
		return atom.Errorf(atom.Config, "%s is a vendor folder, whose pinned files a cache would replace; "+
			"set ATOMS_ROOT to it for your build alone, or give another --cache-dir", s.root.Name())
	} else if foreign != "" {
		return atom.Errorf(atom.Config,
			"%s is not an atom cache: it holds %q; set [cache] path or --cache-dir to a folder of its own, or move that away",
			s.root.Name(), foreign)
	}
	return nil
}

func (s *Store) findForeign(dir string, depth int, deep, marked bool) (string, error) {
	entries, err := s.readDir(dir)
	if err != nil {
		return "", err
	}
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	for _, entry := range entries {
		name, foreign := path.Join(dir, entry.Name()), ""
		_, isAlias := atom.ParseAlias(name)
		switch {
		case stray(entry.Name()):
		case isAlias && entry.Type() == fs.ModeSymlink && marked:
		case !entry.IsDir():
			foreign = name
		case name == stateDir:
			if !marked {
				foreign, err = s.findForeignState()
			}
		case depth == 2:
			if !s.looksLikeEntry(name, marked) {
				foreign = name
			}
		case !atom.ValidName(entry.Name()):
			foreign = name
		case depth == 0 || deep:
			foreign, err = s.findForeign(name, depth+1, deep, marked)
		}
		if foreign != "" || err != nil {
			return foreign, err
		}
	}
	return "", nil
}

// In a root of ours, a folder without a manifest is a damaged entry. Elsewhere it is somebody's work.
func (s *Store) looksLikeEntry(name string, marked bool) bool {
	if _, err := atom.ParseID(name); err != nil || marked {
		return err == nil
	}
	if _, err := s.lstat(name + "/" + atom.ManifestName); err == nil {
		return true
	}
	files, err := s.readDir(name)
	isManifest := func(f fs.DirEntry) bool { return f.Name() == atom.ManifestName }
	return err == nil && (len(files) == 0 || slices.ContainsFunc(files, isManifest))
}

func (s *Store) findForeignState() (string, error) {
	ours := []string{formatFile, recordsDir, contentDir, pinsDir, lockFile, workDir, refusalsDir, failuresDir, mirrorsDir, snapshotsDir}
	entries, err := s.readDir(stateDir)
	for _, entry := range entries {
		if name := stateDir + "/" + entry.Name(); !slices.Contains(ours, name) && !stray(entry.Name()) {
			return name, nil
		}
	}
	return "", err
}
