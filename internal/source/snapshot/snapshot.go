package snapshot

import (
	"archive/zip"
	"encoding/json"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/atomcache/atomcache/internal/source/catalog"
)

const (
	// format must be raised when the rules for finding atoms change, so that kept snapshots are parsed again.
	format    = 1
	indexName = ".index.json"
)

var errFormat = errors.New("the snapshot has another format")

// contents is what a snapshot says of itself.
type contents struct {
	Format   int           `json:"format"`
	Revision string        `json:"revision"` // the digest of the download
	Commit   string        `json:"commit,omitempty"`
	Atoms    catalog.Index `json:"atoms"`
}

// Snapshot is one revision of a catalog.
type Snapshot struct {
	contents
	Files fs.FS

	file     io.Closer
	stored   *os.File // the store's copy, if file is another
	checksum uint32
	users    atomic.Int64
}

type zipFile interface {
	io.ReaderAt
	io.Closer
}

// open takes over file, and returns a snapshot with one user.
func open(file zipFile, size int64) (_ *Snapshot, err error) {
	defer func() {
		if err != nil {
			_ = file.Close()
		}
	}()
	sum := crc32.NewIEEE()
	if _, err := io.Copy(sum, io.NewSectionReader(file, 0, size)); err != nil {
		return nil, err
	}
	s := &Snapshot{file: file, checksum: sum.Sum32()}
	if s.Files, err = zip.NewReader(file, size); err != nil {
		return nil, err
	}
	index, err := fs.ReadFile(s.Files, indexName)
	if err != nil {
		return nil, err
	}
	if json.Unmarshal(index, &s.contents) != nil || s.Format != format {
		return nil, errFormat
	}
	s.users.Store(1)
	return s, nil
}

// Release ends one use. The last closes the file.
func (s *Snapshot) Release() {
	if s.users.Add(-1) == 0 {
		_, _ = s.file.Close(), s.stored.Close()
	}
}
