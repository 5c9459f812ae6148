package ops

import (
	"bytes"
	"encoding/json"

	"github.com/atomcache/atomcache/atom"
)

// A report repeats the request's root and names for each atom, so a small request could ask for a huge one.
const (
	maxNameSize      = 1024 // The longest ID has 722 bytes.
	maxRootSize      = 4096
	maxGuestRootSize = 255
	maxGuestAtoms    = 10_000
)

// UnmarshalJSON refuses a request that is mostly empty elements, each of which takes far more memory than text.
func (r *Request) UnmarshalJSON(data []byte) error {
	const anyway, bytesPerElement = 50_000, 32
	if bytes.Count(data, []byte(",")) > anyway+len(data)/bytesPerElement {
		return atom.Errorf(atom.Usage, "the request has too many elements for its size; name fewer atoms at once")
	}
	type withoutMethods Request
	return json.Unmarshal(data, (*withoutMethods)(r))
}

func (r *Request) checkLimits(guest bool) error {
	for _, name := range r.Names {
		if len(name) > maxNameSize {
			return atom.Errorf(atom.Usage, "a name is over the limit of %d bytes, and so is no atom's", maxNameSize)
		}
	}
	switch {
	case len(r.Root) > maxRootSize || (guest && len(r.Root) > maxGuestRootSize):
		return atom.Errorf(atom.Usage, "the path of the cache root is too long for a request; upgrade the atoms command")
	case guest && (len(r.Names) > maxGuestAtoms || (len(r.Names) == 0 && len(r.Pins) > maxGuestAtoms)):
		return atom.Errorf(atom.Usage, "a command on another user's mount may name up to %d atoms; name fewer at once", maxGuestAtoms)
	}
	return nil
}
