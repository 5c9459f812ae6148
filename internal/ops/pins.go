package ops

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"io"
	"os"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/verify"
)

// Pins is a lock file as JSON can carry it. Nil is no lock file.
type Pins map[string]verify.Pin

// ReadPins reads a lock file.
func ReadPins(file string) (Pins, error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, atom.Errorf(atom.Config, "the lock file cannot be read: %w; write one with `atoms cache lock`", err)
	}
	lock, err := verify.ParseLock(file, data)
	return PinsOf(lock), err
}

// PinsOf converts a lock file.
func PinsOf(lock verify.Lock) Pins {
	if lock == nil {
		return nil
	}
	pins := Pins{}
	for id, pin := range lock {
		pins[id.String()] = pin
	}
	return pins
}

// Lock undoes PinsOf.
func (p Pins) Lock() verify.Lock {
	if p == nil {
		return nil
	}
	lock := verify.Lock{}
	for name, pin := range p {
		if id, err := atom.ParseID(name); err == nil && len(pin) > 0 {
			lock[id] = pin
		}
	}
	return lock
}

// Digest tells whether a mount has the same pins, or is "" for no lock file. It is the SHA-256 of the
// lock file with its atoms in bytewise order, because that is what a running server of any release reports.
func (p Pins) Digest() string {
	if p == nil {
		return ""
	}
	lock, header := p.Lock(), verify.Lock{}.Encode()
	ids := lock.IDs()
	slices.SortFunc(ids, func(a, b atom.ID) int {
		return cmp.Or(cmp.Compare(a.Catalog, b.Catalog), cmp.Compare(a.Class, b.Class), cmp.Compare(a.Name(), b.Name()))
	})
	sum := sha256.New()
	sum.Write(header)
	for _, id := range ids {
		sum.Write(bytes.TrimPrefix(verify.Lock{id: lock[id]}.Encode(), header))
	}
	return atom.Digest(sum.Sum(nil)).String()
}

// Only returns the lock file without the pins of other atoms.
func (p Pins) Only(id atom.ID) Pins {
	if p == nil {
		return nil
	}
	return Pins{id.String(): p[id.String()]}
}

// CheckFile holds one file of an atom to its pin.
func (p Pins) CheckFile(id atom.ID, name string, content io.Reader) error {
	sum := sha256.New()
	size, err := io.Copy(sum, content)
	if err != nil {
		return err
	}
	pin := p[id.String()]
	files, read := slices.Clone(pin), atom.File{Name: name, Size: size, Digest: atom.Digest(sum.Sum(nil))}
	if i, pinned := atom.FindFile(files, name); pinned {
		files[i] = read
	} else {
		files = slices.Insert(files, i, read)
	}
	return policy.CheckPin(id, pin, files)
}
