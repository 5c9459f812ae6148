package control

import (
	"errors"
	"net"

	"github.com/atomcache/atomcache/internal/cache"
)

// PeerOf always fails: there is no mount on macOS, and so no control socket.
func PeerOf(*net.UnixConn) (cache.Caller, error) { return cache.Caller{}, errors.ErrUnsupported }
