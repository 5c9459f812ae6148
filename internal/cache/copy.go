package cache

import (
	"encoding/hex"
	"strings"

	"github.com/atomcache/atomcache/atom"
)

// Beside each atom, a mount has folders that no listing shows, and that give what Peek does: <id>@<digest in hex>,
// and <id>@cached. Naming one fetches nothing and changes nothing.
const cachedTag = "cached"

// The extended attributes that such a folder has besides the usual ones.
const (
	ValidatedAtAttribute = "validated_at" // in RFC 3339
	PermanentAttribute   = "permanent"    // "true" or "false"
)

// CopyID returns the path of such a folder, in the form of an ID. A zero digest stands for what readers get.
func CopyID(id atom.ID, digest atom.Digest) atom.ID {
	tag := cachedTag
	if digest != (atom.Digest{}) {
		tag = hex.EncodeToString(digest[:])
	}
	id.Version += "@" + tag
	return id
}

// ParseCopyID undoes CopyID.
func ParseCopyID(path string) (id atom.ID, digest atom.Digest, ok bool) {
	at := max(strings.LastIndex(path, "@"), 0)
	id, err := atom.ParseID(path[:at])
	if err == nil && path[at+1:] != cachedTag {
		err = digest.UnmarshalText([]byte(path[at+1:]))
	}
	return id, digest, err == nil && CopyID(id, digest).String() == path
}
