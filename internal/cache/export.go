package cache

import (
	"archive/zip"
	"bufio"
	"errors"
	"io"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/local"
)

// ExportDraft writes a cached draft as a zip file, also if it has expired. It uses no network, and changes nothing.
// If the atom is permanent or not cached, that file is empty. For an atom that no reader may have, it writes nothing.
func (c *Cache) ExportDraft(id atom.ID, w io.Writer) error {
	reader, err := c.admit(id, Request{})
	if err != nil {
		return err
	}
	var found local.Found
	if record, _ := c.local.Record(id); !record.Permanent {
		found = c.local.Rehash(id)
	}
	if found.Err != nil {
		return found.Err
	} else if found.Version == nil {
		return zip.NewWriter(w).Close()
	}
	defer found.Version.Release()
	if err := c.Rules.Usable(c.state(id, reader, found), reader.terms(), c.Now()); err != nil {
		return err
	}
	return writeZip(w, found.Version)
}

// writeZip gives the files the paths that they have in a root.
func writeZip(w io.Writer, version *local.Version) error {
	// A small file is checked whole at each read, so the buffer must hold it. A small atom then takes one write.
	const roomForNames = 1 << 10
	size := int(min(atom.TotalSize(version.Files)+roomForNames, 1<<20))
	out, buffer := bufio.NewWriterSize(w, size), make([]byte, size)
	archive := zip.NewWriter(out)
	for _, file := range version.Files {
		member, err := archive.CreateHeader(&zip.FileHeader{Name: version.ID.String() + "/" + file.Name})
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
