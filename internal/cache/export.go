package cache

import (
	"archive/zip"
	"bufio"
	"cmp"
	"errors"
	"io"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/local"
)

// Peek returns the cached version of an atom, also if it has expired. It uses no network, and changes nothing.
// It refuses an atom that no reader may have. The caller must Release it.
func (c *Cache) Peek(id atom.ID) (*Entry, error) {
	reader, err := c.admit(id, Request{})
	if err != nil {
		return nil, err
	}
	found := c.local.Rehash(id)
	if found.Err != nil {
		return nil, found.Err
	} else if found.Version == nil {
		return nil, atom.Errorf(atom.NotFound, "it is not cached")
	}
	if err := c.Rules.Usable(c.state(id, reader, found), reader.terms(), c.Now()); err != nil {
		found.Version.Release()
		return nil, err
	}
	return &Entry{version: found.Version, cache: c}, nil
}

// WriteZip writes the atom as a zip file, for OpenZip.
func (e *Entry) WriteZip(w io.Writer) error { return writeZip(w, e.version) }

// OpenZip opens what WriteZip wrote of an atom. It fails if that was cut short.
func OpenZip(r io.ReaderAt, size int64, id atom.ID) (*zip.Reader, error) {
	archive, err := zip.NewReader(r, size)
	// An atom may hold a zip file. If the cut came after that, NewReader opens it in place of the outer one.
	if err == nil && (len(archive.File) == 0 || !strings.HasPrefix(archive.File[0].Name, id.String()+"/")) {
		return nil, zip.ErrFormat
	}
	return archive, err
}

// writeZip gives the files the paths that they have in a root, and a date that tells this version from older ones.
func writeZip(w io.Writer, version *local.Version) error {
	// A small file is checked whole at each read, so the buffer must hold it. A small atom then takes one write.
	const roomForNames = 1 << 10
	size := int(min(atom.TotalSize(version.Files)+roomForNames, 1<<20))
	out, buffer := bufio.NewWriterSize(w, size), make([]byte, size)
	archive, record := zip.NewWriter(out), version.Record()
	modified := cmp.Or(record.ModifiedAt, record.CachedAt)
	for _, file := range version.Files {
		member, err := archive.CreateHeader(&zip.FileHeader{Name: version.ID.String() + "/" + file.Name, Modified: modified})
		if err != nil {
			return err
		}
		content, err := version.Open(file.Name)
		if err != nil {
			return err
		}
		_, err = io.CopyBuffer(member, io.NewSectionReader(content, 0, file.Size), buffer)
		if _ = content.Close(); err != nil {
			return err
		}
	}
	return errors.Join(archive.Close(), out.Flush())
}
