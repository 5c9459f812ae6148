package store

import (
	"encoding/json"
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// Refusals share a fixed number of files, so that naming endless atoms cannot fill the disk.
const refusalSlots = 1024

// Refusal is why an atom was last refused.
type Refusal struct {
	ID     string      `json:"id"`
	At     time.Time   `json:"at"`
	Caller string      `json:"caller"`
	Cause  *atom.Error `json:"cause"`
}

func refusalPath(id string) string { return slotPath(refusalsDir+"/", id) }

func slotPath(prefix, name string) string {
	return fmt.Sprintf("%s%03x.json", prefix, crc32.ChecksumIEEE([]byte(name))%refusalSlots)
}

// SaveRefusal keeps a refusal for later processes. It may displace another atom's.
func (s *Store) SaveRefusal(refusal Refusal) error {
	data, err := json.Marshal(refusal)
	if err != nil {
		return err
	}
	return diskError(s.replaceFile(refusalPath(refusal.ID), data))
}

// Refusal returns the one kept for id.
func (s *Store) Refusal(id atom.ID) (Refusal, bool) {
	refusal, ok := s.readRefusal(refusalPath(id.String()))
	return refusal, ok && refusal.ID == id.String()
}

// DropRefusal forgets the one kept for id.
func (s *Store) DropRefusal(id atom.ID) {
	if _, ok := s.Refusal(id); ok {
		_ = s.root.Remove(refusalPath(id.String()))
	}
}

// Refusals returns all that are kept, oldest first.
func (s *Store) Refusals() []Refusal {
	var refusals []Refusal
	entries, _ := s.readDir(refusalsDir)
	for _, entry := range entries {
		if refusal, ok := s.readRefusal(refusalsDir + "/" + entry.Name()); ok {
			refusals = append(refusals, refusal)
		}
	}
	slices.SortFunc(refusals, func(a, b Refusal) int { return a.At.Compare(b.At) })
	return refusals
}

func (s *Store) readRefusal(name string) (refusal Refusal, ok bool) {
	data, err := s.readFile(name)
	ok = err == nil && json.Unmarshal(data, &refusal) == nil && refusal.Cause != nil
	return refusal, ok
}

// Failures tell the processes that are waiting for a lock how its holder's download failed.
// Only those that give the same route hear of each other's.
type Failures struct {
	store        *Store
	slots, route string
}

// AtomFailures are those of single atoms.
func (s *Store) AtomFailures(route string) Failures { return Failures{s, failuresDir + "/", route} }

// SourceFailures have slots of their own, or the failures of a command's many atoms would displace them.
func (s *Store) SourceFailures(route string) Failures {
	return Failures{s, failuresDir + "/source-", route}
}

// SaveFailure takes a key that says what was asked for, and where.
func (f Failures) SaveFailure(key string, cause *atom.Error) {
	key += " " + f.route
	if data, err := json.Marshal(Refusal{ID: key, At: time.Now(), Cause: cause}); err == nil {
		_ = f.store.replaceFile(slotPath(f.slots, key), data) // Without it, each of them asks for itself.
	}
}

// FailureSince returns what SaveFailure was given after a time.Now, or nil.
func (f Failures) FailureSince(key string, since time.Time) *atom.Error {
	key += " " + f.route
	failure, ok := f.store.readRefusal(slotPath(f.slots, key))
	if !ok || failure.ID != key || failure.At.Before(since) || failure.At.After(time.Now()) {
		return nil
	}
	return failure.Cause
}

// LoadMirrors returns what SaveMirrors kept under key.
func (s *Store) LoadMirrors(key string) ([]byte, error) {
	return s.readFile(mirrorsDir + "/" + key + ".json")
}

// SaveMirrors keeps a source's list of mirrors.
func (s *Store) SaveMirrors(key string, data []byte) error {
	if s.root == nil {
		return nil
	}
	return diskError(s.replaceFile(mirrorsDir+"/"+key+".json", data))
}
