package cache

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/mirror"
)

// Described is an atom in an index, with what it says of itself.
type Described = fetch.Described

// Describe returns what a catalog publishes, sorted. For recent, see fetch.Source.Recent. If its sources fail, it returns
// their failure along with what is kept: a snapshot, a web server's index, or at least the cached atoms.
func (l *Listing) Describe(ctx context.Context, catalog string, recent bool) (atoms []Described, failure error) {
	describe := func(source mirror.Source) (err error) {
		if recent {
			source.Source = source.Recent()
		}
		if atoms, err = source.Describe(ctx); err == nil && source.Remote() && !source.HasSnapshots() {
			l.keepIndex(catalog, atoms)
		}
		return err
	}
	if failure = l.indexes.try(ctx, catalog, mirror.Scope{}, describe); failure == nil {
		return atoms, nil
	}
	if mirror.Outage(failure) {
		if l.indexes.try(ctx, catalog, mirror.Scope{Offline: true, AcceptStale: true}, describe) == nil {
			return atoms, failure
		} else if kept, err := l.keptIndex(catalog); err == nil && l.options.Offline {
			return kept, nil // as from a snapshot
		} else if err == nil {
			return kept, failure
		}
	}
	cached, err := l.disk.Catalog(catalog)
	if err != nil {
		return nil, failure
	}
	atoms, _ = fetch.FromFS(catalog, "the cache", cached).Describe(ctx)
	if !l.catalogs.hasSource(catalog) && atom.KindOf(l.catalogs.check(catalog)) == "" {
		return atoms, nil
	}
	return atoms, failure
}

// A web server's index is kept as a zip among the snapshots, so that it is counted, evicted and pruned with them.
const keptIndexName = "index.json"

func (l *Listing) indexKey(catalog string) string {
	return fmt.Sprintf("index-%.12x", sha256.Sum256([]byte(catalog+" "+l.catalogs.identities[catalog].Fingerprint)))
}

func (l *Listing) keepIndex(catalog string, atoms []Described) {
	var packed bytes.Buffer
	out := zip.NewWriter(&packed)
	file, err := out.CreateHeader(&zip.FileHeader{Name: keptIndexName})
	if err == nil && errors.Join(json.NewEncoder(file).Encode(atoms), out.Close()) == nil {
		_ = l.disk.SaveSnapshot(l.indexKey(catalog), &packed) // Only a search without the network needs it.
	}
}

func (l *Listing) keptIndex(catalog string) (atoms []Described, _ error) {
	file, err := l.disk.OpenSnapshot(l.indexKey(catalog))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	size, _ := file.Seek(0, io.SeekEnd) // If this fails, so does the next line.
	files, err := zip.NewReader(file, size)
	if err != nil {
		return nil, err
	}
	data, err := fs.ReadFile(files, keptIndexName)
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(data, &atoms)
	return atoms, err
}
