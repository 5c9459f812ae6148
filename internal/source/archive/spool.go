package archive

import (
	"bytes"
	"errors"
	"os"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
)

const (
	spoolInMemory = 4 << 20
	// Some containers have no folder for temporary files.
	spoolWithoutDisk = 32 << 20
)

// CreateFile makes a temporary file without a name. If it is nil or fails, one is made in TMPDIR.
type CreateFile func() (*os.File, error)

// Spool holds bytes that are written once and then read: a few in memory, and more in a
// temporary file without a name, which no crash can leave behind. Its zero value is empty.
type Spool struct {
	CreateFile CreateFile

	memory []byte
	file   *os.File
	size   int64
}

func (s *Spool) Write(p []byte) (int, error) {
	s.size += int64(len(p))
	if s.file == nil && s.size > spoolInMemory {
		if err := s.moveToDisk(); err != nil && s.size > spoolWithoutDisk {
			return 0, s.writeError(err)
		}
	}
	if s.file == nil {
		s.memory = append(s.memory, p...)
		return len(p), nil
	}
	n, err := s.file.Write(p)
	return n, s.writeError(err)
}

func (s *Spool) moveToDisk() error {
	file, err := (*os.File)(nil), errors.ErrUnsupported
	if s.CreateFile != nil {
		file, err = s.CreateFile()
	}
	if err != nil {
		file, err = createInTMPDIR()
	}
	if err != nil {
		return err
	}
	if _, err := file.Write(s.memory); err != nil {
		_ = file.Close()
		return err
	}
	s.file, s.memory = file, nil
	return nil
}

func createInTMPDIR() (*os.File, error) {
	file, err := os.CreateTemp("", "atoms-archive-")
	if err == nil {
		_ = os.Remove(file.Name())
	}
	return file, err
}

func (s *Spool) writeError(err error) error {
	if err == nil {
		return nil
	}
	return atom.Errorf(atom.Storage, "a temporary file cannot be written: %w; make room in the cache root or TMPDIR", source.WithoutPath(err))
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
