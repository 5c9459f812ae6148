package fusefs

import "golang.org/x/sys/unix"

const (
	readOnlyFlag = unix.MS_RDONLY
	detachFlag   = unix.MNT_DETACH | unix.UMOUNT_NOFOLLOW
)
