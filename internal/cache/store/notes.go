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

// SaveFailure tells the processes that are waiting for a lock how its holder's download failed.
// download says what it asked for, and where. That is an atom's ID and more, or a source's key, which has no slash.
func (s *Store) SaveFailure(download string, cause *atom.Error) {
	download = withProxies(download)
	if data, err := json.Marshal(Refusal{ID: download, At: time.Now(), Cause: cause}); err == nil {
		_ = s.replaceFile(failurePath(download), data) // Without it, each of them asks for itself.
	}
}

// FailureSince returns what SaveFailure was given after a time.Now, or nil.
func (s *Store) FailureSince(download string, since time.Time) *atom.Error {
	download = withProxies(download)
	failure, ok := s.readRefusal(failurePath(download))
	if !ok || failure.ID != download || failure.At.Before(since) || failure.At.After(time.Now()) {
		return nil
	}
	return failure.Cause
}

// failurePath gives whole sources slots of their own, or the failures of a command's many atoms would displace theirs.
func failurePath(download string) string {
	if isAtom := strings.Contains(download, "/"); isAtom {
		return slotPath(failuresDir+"/", download)
	}
	return slotPath(failuresDir+"/source-", download)
}

// withProxies keeps a failure from the processes that reach their sources another way.
func withProxies(download string) string {
	proxies := slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		return !strings.HasSuffix(name, "_PROXY") && !strings.HasSuffix(name, "_proxy")
	})
	slices.Sort(proxies)
	return fmt.Sprintf("%s %.4x", download, sha256.Sum256(fmt.Append(nil, proxies))) // They may hold a password.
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
