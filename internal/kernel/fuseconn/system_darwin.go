package fuseconn

import (
	"errors"
	"os"
)

func mount(string, Options) (*os.File, error) { return nil, errors.ErrUnsupported }

func socketPair() (a, b *os.File, err error) { return nil, nil, errors.ErrUnsupported }

func mayMount() bool { return false }
