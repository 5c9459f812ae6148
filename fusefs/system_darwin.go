package fusefs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	readOnlyFlag = unix.MNT_RDONLY
)

func mountBeneath(string, *fuse.MountOptions) (int, error) { return 0, errors.ErrUnsupported }
