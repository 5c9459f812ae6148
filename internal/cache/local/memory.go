package local

import (
	"sync/atomic"

	"github.com/maypok86/otter/v2"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/store"
)

// itemOverhead is about what an item costs besides its bytes.
const itemOverhead = 256

// memoryTier holds the verified bytes of small files, and parsed manifests, by digest, so nothing
// in it can go out of date. Its policy, W-TinyLFU, keeps a crawl from pushing out what is in demand.
type memoryTier struct {
	items *otter.Cache[atom.Digest, item]
	size  int64
	taken atomic.Int64 // The part of size that is taken by atoms which the disk refused.
}

type item struct {
	data     []byte
	manifest *atom.Manifest
}

func newMemoryTier(size int64) *memoryTier {
	return &memoryTier{size: size, items: otter.Must(&otter.Options[atom.Digest, item]{
		MaximumWeight: uint64(max(size, 1)),
		Weigher: func(_ atom.Digest, it item) uint32 {
			if it.manifest != nil {
				return uint32(3*len(it.data) + 2*itemOverhead) // its strings keep a copy of the text alive
			}
			return uint32(len(it.data) + itemOverhead)
		},
		// Eviction keeps step with the writer, and no goroutine is woken for it.
		Executor: func(evict func()) { evict() },
	})}
}

func (t *memoryTier) keep(digest atom.Digest, data []byte) {
	t.items.SetIfAbsent(digest, item{data: data})
}

func (t *memoryTier) keepStaged(folder *store.Folder, files []atom.File) {
	room := t.size / 8
	for _, file := range files {
		if room -= file.Size; room >= 0 && file.Size <= store.SmallFile {
			_, _ = t.readThrough(folder, file) // a reader will meet the same error
		}
	}
}

// read gives a whole file. One that was touched on disk is read from there, so that damage gets repaired.
func (t *memoryTier) read(folder *store.Folder, file atom.File) ([]byte, error) {
	if it, ok := t.items.GetIfPresent(file.Digest); ok && folder.Untouched(file.Name) {
		return it.data, nil
	}
	return t.readThrough(folder, file)
}

func (t *memoryTier) readThrough(folder *store.Folder, file atom.File) ([]byte, error) {
	data := folder.InMemory(file.Name)
	if data == nil {
		data = make([]byte, file.Size)
		if _, err := folder.ReadAt(file.Name, data, 0); err != nil {
			return nil, err
		}
	}
	t.keep(file.Digest, data)
	return data, nil
}

// head returns the first bytes of a file, or nothing if they cannot be read.
func (t *memoryTier) head(folder *store.Folder, file atom.File) []byte {
	if it, ok := t.items.GetEntryQuietly(file.Digest); ok {
		return it.Value.data
	}
	head := make([]byte, 4)
	n, err := folder.ReadAt(file.Name, head, 0)
	if err != nil {
		return nil // A reader will meet the same error.
	}
	return head[:n]
}

func (t *memoryTier) manifest(folder *store.Folder, file atom.File) (_ *atom.Manifest, err error) {
	it, ok := t.items.GetIfPresent(file.Digest)
	switch {
	case it.manifest != nil:
		return it.manifest, nil
	case file.Size > atom.MaxManifestSize:
		return nil, atom.Errorf(atom.OverLimit, "%s is over the limit of 1 MiB", atom.ManifestName)
	case !ok:
		if it.data, err = t.readThrough(folder, file); err != nil {
			return nil, err
		}
	}
	if it.manifest, err = atom.ParseManifest(it.data); err == nil {
		t.items.Set(file.Digest, it)
	}
	return it.manifest, err
}

// reserve shrinks the tier for an atom that the disk refused. A negative size gives the room back.
func (t *memoryTier) reserve(size int64) {
	t.items.SetMaximum(uint64(max(t.size-t.taken.Add(size), 1)))
}

func (t *memoryTier) overLimit() bool { return t.taken.Load() > t.size }

func (t *memoryTier) used() int64 { return int64(t.items.WeightedSize()) + t.taken.Load() }
