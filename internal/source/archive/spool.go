package archive

import (
	"bytes"
	"errors"
	"io"
	"os"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
)

const (
	spoolInMemory = 4 << 20
	// Some containers have no folder for temporary files.
	spoolWithoutDisk = 32 << 20
)

var errNeedsDisk = errors.New("too many bytes for memory")

// CreateFile makes a temporary file without a name. It may be nil.
type CreateFile func() (*os.File, error)

// Spool holds bytes that are written once and then read: a few in memory, and more in a
// temporary file without a name, which no crash can leave behind. Its zero value is empty.
type Spool struct {
	CreateFile CreateFile

	memory     []byte
	file       *os.File
	size       int64
	disksTried int
	fault      error // why the bytes are not on a disk, although they are too many for memory
}

// Write moves all the bytes on when their place takes no more: from memory to CreateFile's disk, to TMPDIR, and back.
func (s *Spool) Write(p []byte) (int, error) {
	size := s.size + int64(len(p))
	if s.file != nil {
		_, s.fault = s.file.WriteAt(p, s.size)
	} else if size > spoolInMemory && s.fault == nil {
		s.fault = errNeedsDisk
	}
	for disks := []CreateFile{s.CreateFile, createInTMPDIR}; s.fault != nil && s.disksTried < len(disks); s.disksTried++ {
		if create := disks[s.disksTried]; create != nil {
			s.fault = s.moveToDisk(create, p)
		}
	}
	if s.fault != nil && (size > spoolWithoutDisk || s.moveToMemory() != nil) {
		return 0, atom.Errorf(atom.Storage,
			"a temporary file cannot be written: %w; make room in the cache root or TMPDIR", source.WithoutPath(s.fault))
	}
	if s.size = size; s.file == nil {
		s.memory = append(s.memory, p...)
	}
	return len(p), nil
}

// moveToDisk also adds more.
func (s *Spool) moveToDisk(create CreateFile, more []byte) error {
	file, err := create()
	if err != nil {
		return err
	}
	if _, err := io.Copy(file, io.MultiReader(io.NewSectionReader(s, 0, s.size), bytes.NewReader(more))); err != nil {
		_ = file.Close()
		return err
	}
	_, s.file, s.memory = s.file.Close(), file, nil
	return nil
}

func (s *Spool) moveToMemory() (err error) {
	if s.file != nil {
		s.memory, err = io.ReadAll(io.NewSectionReader(s.file, 0, s.size))
		_, s.file = s.file.Close(), nil
	}
	return err
}

func createInTMPDIR() (*os.File, error) {
	file, err := os.CreateTemp("", "atoms-archive-")
	if err == nil {
		_ = os.Remove(file.Name())
	}
	return file, err
}

// ReadAt implements io.ReaderAt.
func (s *Spool) ReadAt(p []byte, offset int64) (int, error) {
	if s.file != nil {
		return s.file.ReadAt(p, offset)
	}
	return bytes.NewReader(s.memory).ReadAt(p, offset)
}

// Size is the number of bytes written.
func (s *Spool) Size() int64 { return s.size }

// Close frees the bytes, and leaves the spool empty.
func (s *Spool) Close() (err error) {
	if s.file != nil {
		err = s.file.Close()
	}
	*s = Spool{CreateFile: s.CreateFile}
	return err
}
