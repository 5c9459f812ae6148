package control

import (
	"cmp"
	"net"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/internal/cache"
)

// PeerOf asks the kernel who is at the other end.
func PeerOf(conn *net.UnixConn) (peer cache.Caller, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return peer, err
	}
	controlErr := raw.Control(func(fd uintptr) {
		var credentials *unix.Ucred
		if credentials, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			peer = cache.Caller{UID: credentials.Uid, PID: uint32(credentials.Pid)}
		}
	})
	return peer, cmp.Or(controlErr, err)
}
