package shm

import (
	"errors"
	"os"
)

// NewFile always fails: only a mount needs shared memory, and there is none on macOS.
func NewFile(string) (*os.File, error) { return nil, errors.ErrUnsupported }
