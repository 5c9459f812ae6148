package mounttable

import "golang.org/x/sys/unix"

const detachFlag = unix.MNT_DETACH | unix.UMOUNT_NOFOLLOW
