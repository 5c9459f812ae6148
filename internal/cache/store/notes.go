package store

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"strings"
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

// Whole sources have slots of their own, or the failures of a command's many atoms would displace theirs.
const (
	atomFailures   = failuresDir + "/"
	sourceFailures = failuresDir + "/source-"
)

// SaveAtomFailure tells the processes that are waiting for an atom's lock how its holder's download failed.
// key says what it asked for, and where.
func (s *Store) SaveAtomFailure(key string, cause *atom.Error) {
	s.saveFailure(atomFailures, key, cause)
}

// AtomFailureSince returns what SaveAtomFailure was given after a time.Now, or nil.
func (s *Store) AtomFailureSince(key string, since time.Time) *atom.Error {
	return s.failureSince(atomFailures, key, since)
}

// SaveFailure is SaveAtomFailure for a whole source, or its snapshot.
func (s *Store) SaveFailure(key string, cause *atom.Error) { s.saveFailure(sourceFailures, key, cause) }

// FailureSince is AtomFailureSince for what SaveFailure was given.
func (s *Store) FailureSince(key string, since time.Time) *atom.Error {
	return s.failureSince(sourceFailures, key, since)
}

func (s *Store) saveFailure(slots, key string, cause *atom.Error) {
	key = withProxies(key)
	if data, err := json.Marshal(Refusal{ID: key, At: time.Now(), Cause: cause}); err == nil {
		_ = s.replaceFile(slotPath(slots, key), data) // Without it, each of them asks for itself.
	}
}

func (s *Store) failureSince(slots, key string, since time.Time) *atom.Error {
	key = withProxies(key)
	failure, ok := s.readRefusal(slotPath(slots, key))
	if !ok || failure.ID != key || failure.At.Before(since) || failure.At.After(time.Now()) {
		return nil
	}
	return failure.Cause
}

// withProxies keeps a failure from the processes that reach their sources another way.
func withProxies(key string) string {
	proxies := slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		return !strings.HasSuffix(name, "_PROXY") && !strings.HasSuffix(name, "_proxy")
	})
	slices.Sort(proxies)
	return fmt.Sprintf("%s %.4x", key, sha256.Sum256(fmt.Append(nil, proxies))) // They may hold a password.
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
