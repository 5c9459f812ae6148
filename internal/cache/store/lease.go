package store

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

const (
	leasesDir = "leases" // in a work area
	slotSize  = len(atom.Digest{})
)

// Lease tells all processes which content this one needs. It is a file of digests in a work area, so it ends with the
// process, or the mount, that has locked that area. On a disk that takes no writes, only this process knows of it.
type Lease struct {
	store *Store
	kind  string // It starts the name of the file.

	mu    sync.Mutex
	slots map[atom.Digest]*slot
	table []byte // It is what the file holds. A free slot is all zeros.
	free  []int
	file  *os.File // It is nil until the table has been written.
	path  string
}

type slot struct {
	key           Key
	offset, count int
}

// Add leases content until it is dropped as often as it was added.
func (l *Lease) Add(keys ...Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.slots == nil {
		l.slots = map[atom.Digest]*slot{}
	}
	var added []*slot
	for _, key := range keys {
		if l.slots[key.Digest] == nil {
			added = append(added, l.newSlot(key))
		}
		l.slots[key.Digest].count++
	}
	l.write(added)
}

func (l *Lease) newSlot(key Key) *slot {
	s := &slot{key: key, offset: len(l.table)}
	if last := len(l.free) - 1; last >= 0 {
		s.offset, l.free = l.free[last], l.free[:last]
		copy(l.table[s.offset:], key.Digest[:])
	} else {
		l.table = append(l.table, key.Digest[:]...)
	}
	l.slots[key.Digest] = s
	return s
}

// Drop undoes one Add, and removes content that was kept only for this lease.
func (l *Lease) Drop(keys ...Key) {
	var ended []*slot
	l.mu.Lock()
	for _, key := range keys {
		s := l.slots[key.Digest]
		if s == nil {
			continue // The store is closed.
		}
		if s.count--; s.count == 0 {
			delete(l.slots, key.Digest)
			clear(l.table[s.offset:][:slotSize])
			l.free, ended = append(l.free, s.offset), append(ended, s)
		}
	}
	l.write(ended)
	l.mu.Unlock()
	for _, s := range ended {
		l.store.collect(s.key)
	}
}

// write brings the file up to date. After a failure, the next change writes it anew.
func (l *Lease) write(changed []*slot) {
	if len(changed) == 0 {
		return
	}
	start, end := changed[0].offset, changed[0].offset+slotSize
	if l.file == nil || len(changed) > 1 {
		start, end = 0, len(l.table)
	}
	if l.file == nil && l.create() != nil {
		return
	}
	if _, err := l.file.WriteAt(l.table[start:end], int64(start)); err != nil {
		l.removeFile()
	}
}

func (l *Lease) create() error {
	area, err := l.store.leaseArea()
	if err == nil {
		l.path = path.Join(area, leasesDir, l.kind+"."+rand.Text())
		l.file, err = l.store.create(l.path)
	}
	return err
}

func (l *Lease) removeFile() {
	if l.file != nil {
		_, _, l.file = l.file.Close(), l.store.root.Remove(l.path), nil // else it goes with the work area
	}
}

// end drops everything, and returns what that was.
func (l *Lease) end() []*slot {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.removeFile()
	ended := slices.Collect(maps.Values(l.slots))
	l.slots, l.table, l.free = nil, nil, nil
	return ended
}

// Keys returns what is leased now.
func (l *Lease) Keys() (keys []Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.slots {
		keys = append(keys, s.key)
	}
	return keys
}

func (l *Lease) has(key Key) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.slots[key.Digest] != nil
}

func (l *Lease) owns(file string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.path == file
}

// asOfNow reads the other processes' leases of this kind once, and returns a test of whether any process has content.
func (l *Lease) asOfNow() func(Key) bool {
	others := l.store.othersLeases(l.kind)
	return func(key Key) bool { return l.has(key) || bytes.Contains(others, key.Digest[:]) }
}

// LeasePins keeps what a lock file pins from eviction and prune, in every process, until end or Close is called.
func (s *Store) LeasePins(lock verify.LockFile) (end func()) {
	keys := make([]Key, 0, len(lock))
	for id, pin := range lock {
		keys = append(keys, Content(id, pin.Files))
		if pin.Manifest != nil { // It allows a later atom.toml, with which the files have another digest.
			keys = append(keys, anyManifest(id, pin.Files))
		}
	}
	s.Pinned.Add(keys...)
	return func() { s.Pinned.Drop(keys...) }
}

// PinnedNow returns a test of whether a live job, mount or command pins content. It does not see later leases of others.
func (s *Store) PinnedNow() func(Key) bool {
	s.Sweep()
	pinned := s.Pinned.asOfNow()
	return func(key Key) bool {
		return !key.IsName() && (pinned(key) || pinned(anyManifest(key.ID, s.filesOf(key))))
	}
}

// filesOf returns the files of content that is pinned, or else those of its atom's entry.
func (s *Store) filesOf(key Key) []atom.File {
	record, _ := s.ReadRecord(key)
	if !record.Exists() {
		record, _ = s.ReadRecord(Name(key.ID))
	}
	return record.Files
}

// needed returns a test of whether bytes must stay although their entry or record goes. This process's own pins do not
// count, since it removes what they pin only when its owner asks for that.
func (s *Store) needed() func(Key) bool {
	others := sync.OnceValue(func() []byte { return s.othersLeases("") })
	return func(key Key) bool {
		return s.takingOver.Load() || s.InUse.has(key) || bytes.Contains(others(), key.Digest[:])
	}
}

// othersLeases joins the files whose names start with kind.
func (s *Store) othersLeases(kind string) (digests []byte) {
	areas, _ := s.readDir(workDir)
	for _, area := range areas {
		dir := path.Join(workDir, area.Name(), leasesDir)
		files, _ := s.readDir(dir)
		for _, file := range files {
			if name := dir + "/" + file.Name(); strings.HasPrefix(file.Name(), kind) && !s.ownsLease(name) {
				data, _ := s.readFile(name) // It has ended if it is gone.
				digests = append(digests, data...)
			}
		}
	}
	return digests
}

func (s *Store) ownsLease(file string) bool { return s.InUse.owns(file) || s.Pinned.owns(file) }

// Reserve makes the work area of the mount called name, and guards it from Sweep until release.
// On a disk that takes no writes it does nothing.
func (s *Store) Reserve(name string) (release func()) {
	if s.root == nil {
		return func() {}
	}
	reserved, err := s.makeArea(name)
	if err != nil {
		reserved = &area{dir: workDir + "/" + name} // A server makes it later, if the disk allows.
	}
	return func() {
		s.removeArea(reserved)
		// A purge of everything could not remove the state folder while this area was in it.
		if catalogs, err := s.names("."); err == nil && len(catalogs) == 0 {
			s.emptied.Store(true)
		}
	}
}

// BeginTakeover is for a server of the mount called name, before its first lease. Its leases go in the area that the
// supervisor has reserved, so that they outlast a crash. Until EndTakeover, all content counts as in use.
func (s *Store) BeginTakeover(name string) {
	s.mountArea = workDir + "/" + name
	s.takingOver.Store(true)
}

// Inherit makes content of the files that an earlier release's server has kept for a node of the mount, if it has.
// That had no content, and named them by the node and their position. It does nothing once the takeover has ended.
func (s *Store) Inherit(node uint64, key Key, files []atom.File) {
	kept := fmt.Sprintf("%s/%d.", s.mountArea, node)
	if !s.takingOver.Load() || !s.exists(kept+"0") || s.Has(key.Dir()) {
		return
	}
	folder, err := s.workPath()
	for i := 0; i < len(files) && err == nil; i++ {
		err = s.linkOrCopy(fmt.Sprint(kept, i), folder+"/"+files[i].Name)
	}
	if err == nil {
		_, _ = s.moveTo(folder, key.Dir()), s.removeAll(folder) // Without it, the holder has to fetch the files again.
	}
}

// EndTakeover is called once the server has leased all that the kernel holds. It ends the leases of earlier servers.
func (s *Store) EndTakeover() {
	if !s.takingOver.Swap(false) {
		return
	}
	for _, dir := range []string{s.mountArea + "/" + leasesDir, s.mountArea} {
		files, _ := s.readDir(dir)
		for _, file := range files {
			if name := dir + "/" + file.Name(); !file.IsDir() && !s.ownsLease(name) {
				_ = s.root.Remove(name) // else it goes with the work area
			}
		}
	}
	s.Collect()
}

func (s *Store) leaseArea() (string, error) {
	if s.mountArea != "" {
		return s.mountArea, nil
	}
	name, err := s.workPath()
	return path.Dir(name), err
}
