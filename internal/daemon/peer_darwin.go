package daemon

import (
	"errors"
	"net"

	"github.com/atomcache/atomcache/fusefs"
)

// There is no mount on macOS, and so no control socket.
func peerOf(*net.UnixConn) (fusefs.Caller, error) { return fusefs.Caller{}, errors.ErrUnsupported }
