package store

import (
	"encoding/hex"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// Key says where a folder of an atom's files is, and the record that goes with it.
// Without a Digest that is the atom's entry: what its name stands for. With one it is content.
type Key struct {
	ID     atom.ID
	Digest atom.Digest
}

// Name is the key of an atom's entry.
func Name(id atom.ID) Key { return Key{ID: id} }

// Content is the key of these very files. Without files it is Name.
func Content(id atom.ID, files []atom.File) Key {
	if len(files) == 0 {
		return Name(id)
	}
	return Key{id, verify.Pin(files).Digest()}
}

// anyManifest is a key for a Lease alone. It stands for all of an atom's content that has these files beside its atom.toml.
func anyManifest(id atom.ID, files []atom.File) Key {
	others := slices.DeleteFunc(slices.Clone(files), func(file atom.File) bool { return file.Name == atom.ManifestName })
	return Content(id, append(others, atom.File{Name: id.String()})) // Other atoms may have the same files.
}

// IsName tells the key of an entry from that of content.
func (k Key) IsName() bool { return k.Digest == atom.Digest{} }

// Dir is the folder's path below the root.
func (k Key) Dir() string {
	if k.IsName() {
		return k.ID.String()
	}
	return contentDir + "/" + hex.EncodeToString(k.Digest[:])
}

func (k Key) recordPath() string {
	if k.IsName() {
		return recordsDir + "/" + k.ID.String() + ".json"
	}
	return pinsDir + "/" + k.ID.String() + "/" + hex.EncodeToString(k.Digest[:]) + ".json"
}
