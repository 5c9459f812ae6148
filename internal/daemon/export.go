package daemon

import (
	"context"
	"crypto/subtle"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/control"
	"github.com/atomcache/atomcache/internal/ops"
)

// ErrCannotExport says that a root is no mount, or that its server is of the first release or out of reach.
var ErrCannotExport = errors.New("the root has no server that exports drafts")

// ExportDraft asks the mount at root for a draft as it has it. Reading an expired one by path would have it replaced.
// The caller must close the answer, which is what cache.Cache.ExportDraft writes.
func ExportDraft(ctx context.Context, root string, id atom.ID) (*control.Answer, error) {
	secret := make([]byte, 64)
	size, err := unix.Getxattr(root, fusefs.SecretAttribute, secret)
	if err != nil {
		return nil, ErrCannotExport
	}
	req := ops.Request{Op: ops.ExportDraft, Root: root, Names: []string{id.String()}, Secret: string(secret[:size])}
	answer, err := control.Send(ctx, req)
	if errors.Is(err, control.ErrNoServer) {
		return nil, ErrCannotExport
	}
	return answer, err
}

// sendDraft wants the mount's secret, since the socket is also open to users who cannot reach the mount's folder.
func (s *server) sendDraft(c *conversation, req ops.Request) {
	if len(req.Names) != 1 || s.secret == "" || subtle.ConstantTimeCompare([]byte(req.Secret), []byte(s.secret)) != 1 {
		return
	}
	if id, err := atom.ParseID(req.Names[0]); err == nil {
		_ = c.conn.SetWriteDeadline(time.Now().Add(guestWriteTimeout))
		_ = s.source.Cache.ExportDraft(id, c.conn) // The client can tell, since it gets no whole zip file.
	}
}
