package daemon

import (
	"context"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/control"
	"github.com/atomcache/atomcache/internal/ops"
)

// ExportDraft asks the mount at root for a draft as it has it. Reading an expired one by path would have it replaced.
// The caller must close the answer, which is a zip file unless the mount has no such draft, or is of an older version.
func ExportDraft(ctx context.Context, root string, id atom.ID) (*control.Answer, error) {
	return control.Send(ctx, ops.Request{Op: ops.ExportDraft, Root: root, Names: []string{id.String()}})
}

func (s *server) sendDraft(c *conversation, req ops.Request) {
	if len(req.Names) != 1 {
		return
	}
	if id, err := atom.ParseID(req.Names[0]); err == nil {
		_ = c.conn.SetWriteDeadline(time.Now().Add(guestWriteTimeout))
		_ = s.source.Cache.ExportDraft(id, c.conn) // The client then reads by path, and meets the same error.
	}
}
