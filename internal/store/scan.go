package store

import (
	"crypto/sha256"
	"io"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// Scan hashes the files of an entry, and hands the bytes of each small one to seen. It returns nil
// if there is no entry. Litter such as .DS_Store is passed over unless it is wanted.
func (s *Store) Scan(id atom.ID, wanted func(name string) bool, seen func(atom.Digest, []byte)) (*Folder, error) {
	folder := &Folder{store: s, dir: id.String()}
	names, err := s.walk(folder.dir, ".", nil)
	if err != nil {
		return nil, err
	}
	if len(names) == 0 {
		if _, err := s.lstat(folder.dir); absent(err) {
			return nil, nil
		}
	}
	slices.Sort(names)
	for _, name := range names {
		if atom.IsLitter(name) && !wanted(name) {
			continue
		}
		file, err := s.hashFile(folder.dir+"/"+name, seen)
		if err != nil {
			return nil, readError(name, err)
		}
		file.Name = name
		folder.files = append(folder.files, file)
	}
	return folder, nil
}

func (s *Store) walk(entry, dir string, names []string) ([]string, error) {
	children, err := s.readDir(path.Join(entry, dir))
	if err != nil {
		return nil, readError(dir, err)
	}
	for _, child := range children {
		name := path.Join(dir, child.Name())
		switch {
		case len(names) > 2*atom.MaxFiles || strings.Count(name, "/") > atom.MaxFolderDepth:
			return nil, atom.Errorf(atom.Corrupt, "it is over the limit of %d files, or of %d folders deep",
				atom.MaxFiles, atom.MaxFolderDepth)
		case child.IsDir():
			if names, err = s.walk(entry, name, names); err != nil {
				return nil, err
			}
		case child.Type().IsRegular():
			names = append(names, name)
		default:
			return nil, atom.Errorf(atom.Corrupt, "%q is no regular file", name)
		}
	}
	return names, nil
}

func (s *Store) hashFile(name string, seen func(atom.Digest, []byte)) (hashed file, err error) {
	onDisk, err := s.open(name)
	if err != nil {
		return hashed, err
	}
	defer onDisk.Close()
	info, err := fstat(onDisk)
	if err != nil {
		return hashed, err
	}
	hashed.stamp = stampOf(info)
	if info.Size > SmallFile {
		hashed.File, hashed.tags, err = digestLarge(onDisk, func([]byte) error { return nil })
		return hashed, err
	}
	data := make([]byte, info.Size)
	if _, err := io.ReadFull(onDisk, data); err != nil {
		return hashed, err
	}
	hashed.Size, hashed.Digest = info.Size, sha256.Sum256(data)
	seen(hashed.Digest, data)
	return hashed, nil
}

// PeekManifest returns an entry's atom.toml as it is on disk, unverified.
func (s *Store) PeekManifest(id atom.ID) ([]byte, error) {
	return s.readFile(id.String() + "/" + atom.ManifestName)
}

// Measure returns the size of an entry that has no record, and when its manifest was written.
func (s *Store) Measure(id atom.ID) (size int64, written time.Time) {
	names, _ := s.walk(id.String(), ".", nil)
	for _, name := range names {
		info, _ := s.lstat(id.String() + "/" + name) // a file that has just gone has no size
		if size += info.Size; name == atom.ManifestName {
			written = modified(info)
		}
	}
	return size, written
}
