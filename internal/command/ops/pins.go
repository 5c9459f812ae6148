package ops

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// Pins is a lock file that JSON can carry. Nil is no lock file.
type Pins verify.LockFile

// ReadPins reads a lock file.
func ReadPins(file string) (Pins, error) {
	data, err := ReadLockText(file)
	if err != nil {
		return nil, err
	}
	lock, err := verify.ParseLockFile(file, data)
	return Pins(lock), err
}

// ReadLockText reads a lock file's bytes. It may be a pipe, but no device, to which a repository could hold a link.
func ReadLockText(name string) ([]byte, error) {
	unreadable := func(cause error) error {
		return atom.Errorf(atom.Config, "the lock file cannot be read: %w; write one with `atoms add` or `atoms cache lock`", cause)
	}
	file, err := os.Open(name)
	if err != nil {
		return nil, unreadable(err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, unreadable(err)
	} else if info.Mode()&fs.ModeDevice != 0 || info.Size() > verify.MaxLockFileSize {
		return nil, unreadable(fmt.Errorf("%s is a device, or over the limit of %d MiB", name, verify.MaxLockFileSize>>20))
	}
	text := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	if _, err := text.ReadFrom(io.LimitReader(file, verify.MaxLockFileSize+1)); err != nil {
		return nil, unreadable(err)
	}
	return text.Bytes(), nil
}

// Lock returns the lock file itself.
func (p Pins) Lock() verify.LockFile { return verify.LockFile(p) }

// Only returns the lock file without the pins of other atoms.
func (p Pins) Only(id atom.ID) Pins {
	switch {
	case p == nil:
		return nil
	case p[id] == nil:
		return Pins{}
	}
	return Pins{id: p[id]}
}

// For returns the lock file without the pins that an alias cannot stand for.
func (p Pins) For(alias atom.Alias) Pins {
	if p == nil {
		return nil
	}
	matches := Pins{}
	for _, id := range alias.Matches(slices.Collect(maps.Keys(p))) {
		matches[id] = p[id]
	}
	return matches
}

// Digest tells whether a mount pins the same files, or is "" for no lock file. It is the SHA-256 of a lock file
// with those files alone and its atoms in bytewise order, because that is what a server of any release reports.
func (p Pins) Digest() string {
	if p == nil {
		return ""
	}
	ids, header := p.Lock().IDs(), verify.LockFile{}.Encode()
	slices.SortFunc(ids, func(a, b atom.ID) int {
		return cmp.Or(cmp.Compare(a.Catalog, b.Catalog), cmp.Compare(a.Class, b.Class), cmp.Compare(a.Name(), b.Name()))
	})
	sum := sha256.New()
	sum.Write(header)
	for _, id := range ids {
		sum.Write(bytes.TrimPrefix(verify.LockFile{id: {Files: p[id].Files}}.Encode(), header))
	}
	return atom.Digest(sum.Sum(nil)).String()
}

// pinnedFile is one element of a pin in JSON. Every server reads a pin as a list of files,
// so the rest of the pin travels with the first of them, where an older server passes it over.
type pinnedFile struct {
	atom.File
	Commit   string              `json:"commit,omitempty"`
	Manifest *verify.ManifestPin `json:"manifest,omitempty"`
}

// MarshalJSON implements json.Marshaler.
func (p Pins) MarshalJSON() ([]byte, error) {
	if p == nil {
		return []byte("null"), nil
	}
	byID := map[string][]pinnedFile{}
	for id, pinned := range p {
		files := make([]pinnedFile, len(pinned.Files))
		for i, file := range pinned.Files {
			files[i].File = file
		}
		files[0].Commit, files[0].Manifest = pinned.Commit, pinned.Manifest
		byID[id.String()] = files
	}
	return json.Marshal(byID)
}

// UnmarshalJSON implements json.Unmarshaler. It passes over what names no atom.
func (p *Pins) UnmarshalJSON(data []byte) error {
	var byID map[string][]pinnedFile
	if err := json.Unmarshal(data, &byID); err != nil || byID == nil {
		return err
	}
	*p = Pins{}
	for name, files := range byID {
		id, err := atom.ParseID(name)
		if err != nil || len(files) == 0 {
			continue
		}
		pinned := &verify.Pinned{Commit: files[0].Commit, Manifest: files[0].Manifest}
		for _, file := range files {
			pinned.Files = append(pinned.Files, file.File)
		}
		(*p)[id] = pinned
	}
	return nil
}
