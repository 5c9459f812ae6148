package mount

import (
	"context"
	"net"
	"os"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/passfd"
)

// opOpenRoot asks a server for a descriptor of the folder beneath its mount. Guests may not.
const opOpenRoot ops.Op = "open-root"

// OpenBeneath opens the folder that the caller's own mount at root hides, so that the caller can share its store.
func OpenBeneath(ctx context.Context, root string) (*os.File, error) {
	answer, err := control.Send(ctx, ops.Request{Op: opOpenRoot, Root: root})
	if err != nil {
		return nil, atom.Errorf(atom.Config, "the server of the mount at %s cannot be reached: %w", root, err)
	}
	defer func() { _ = answer.Close() }()
	if files := passfd.Receive(answer.UnixConn, 1); len(files) == 1 {
		return files[0], nil
	}
	return nil, atom.Errorf(atom.Denied,
		"the mount at %s does not share its store: it is another user's, or was made by an older version", root)
}

// sendRoot opens the folder anew, so that the client shares no position and no lock with this process.
func (s *server) sendRoot(conn *net.UnixConn) {
	if root, err := s.disk.Self(); err == nil {
		defer root.Close()
		_ = passfd.Send(conn, root) // the client may have gone
	}
}
