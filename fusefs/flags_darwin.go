package fusefs

import "golang.org/x/sys/unix"

const (
	readOnlyFlag = unix.MNT_RDONLY
	detachFlag   = unix.MNT_FORCE
)
