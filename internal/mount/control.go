package mount

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/passfd"
)

const (
	requestTimeout = 10 * time.Second
	// guestWriteTimeout frees what a command holds if its guest stops reading.
	guestWriteTimeout = time.Minute
)

// conversation is one request on the control socket, and its answer.
type conversation struct {
	conn   *net.UnixConn
	client ops.Client
	visit  *visit // nil unless the client is a guest
}

func (s *server) serveCommands(ctx context.Context) {
	context.AfterFunc(ctx, func() { _ = s.listener.Close() })
	visitors := &guests{byUID: map[uint32]*guest{}}
	for ctx.Err() == nil {
		accepted, err := s.listener.Accept()
		conn, ok := accepted.(*net.UnixConn)
		if err != nil || !ok {
			time.Sleep(10 * time.Millisecond) // out of descriptors, most likely
			continue
		}
		// A caller is turned away before it costs a goroutine. That short answer fits the socket's buffer.
		c := &conversation{conn: conn}
		if err := s.identify(c, visitors); err != nil {
			c.report(ops.Failure(err))
			_ = conn.Close()
			continue
		}
		go s.converse(ctx, c)
	}
}

func (s *server) identify(c *conversation, visitors *guests) error {
	peer, err := control.PeerOf(c.conn)
	c.client = ops.Client{Caller: peer, Mounted: true, Guest: peer.UID != 0 && int(peer.UID) != os.Geteuid()}
	if err != nil || !c.client.Guest {
		return err
	}
	if !s.spec.AllowOther {
		return atom.Errorf(atom.Denied, "this mount is private to user %d, who can share it with --allow-other", os.Geteuid())
	}
	c.visit, err = visitors.admit(peer.UID)
	return err
}

func (s *server) converse(serving context.Context, c *conversation) {
	defer c.conn.Close()
	if c.visit != nil {
		defer c.visit.end()
	}
	req, err := c.readRequest()
	if err == nil && c.client.Guest && req.OwnerOnly() {
		s.logger.Warn("command refused", "command", fmt.Sprintf("%.40s", req.Op), "caller", c.client.Caller)
		err = atom.Errorf(atom.Denied, "permission denied: only the mount's owner (user %d) and root may "+
			"purge, prune, repair, refresh, reload or unmount", os.Geteuid())
	}
	if err == nil && s.isPrivate() && (req.Op == ops.Reload || req.Op == ops.Unmount) {
		err = errPrivateMount
	}
	if err != nil {
		c.report(ops.Failure(err))
		return
	}
	if c.visit != nil && req.Op != ops.Describe { // That is how a waiting command tells that the server is running.
		c.visit.takeTurn()
	}
	if req.Op == control.OpenRoot {
		s.sendRoot(c.conn)
		return
	}
	ctx, cancel := context.WithCancel(serving)
	defer cancel()
	go func() { // the client hangs up when it is interrupted
		_, _ = io.CopyN(io.Discard, c.conn, 2) // the first byte may be the request's newline
		cancel()
	}()
	c.client.Progress = func(progress ops.Progress) { c.send(control.Message{Progress: progress}) }
	// A command that a shutdown cut short gets no answer, so the client runs it again on the plain cache.
	if report := s.answer(ctx, req, c.client); serving.Err() == nil {
		s.explainConfig(req, c.client, &report)
		c.report(report)
	}
	if req.Op == ops.Unmount {
		s.stop()
	}
}

func (s *server) answer(ctx context.Context, req ops.Request, client ops.Client) ops.Report {
	switch req.Op {
	case ops.Describe, ops.Unmount:
		return ops.Report{Mount: s.describe(), LeasesPins: req.Op == ops.Describe}
	case ops.Reload:
		return s.reload(ctx, req)
	}
	req.ByDigest = req.ByDigest && s.fs != nil // A job's plain files have no such folders.
	report := ops.Run(ctx, s.source.Cache, req, client)
	if req.Op == ops.Status {
		report.Mount = s.describe()
	} else if req.Op == ops.Fetch || req.Op == ops.Lock || req.OwnerOnly() {
		s.fs.Sync(ctx)
	}
	return report
}

// explainConfig spares a guest the warning unless it concerns trust or may explain a failure: a guest's config is rarely the mount's.
func (s *server) explainConfig(req ops.Request, client ops.Client, report *ops.Report) {
	if req.Config == s.spec.ConfigDigest || req.Op == ops.Unmount || req.Op == ops.Reload {
		return
	}
	if req.HasKeys && (client.Guest || s.isPrivate()) {
		report.Warnings = append(report.Warnings, fmt.Sprintf("your trusted keys are not applied, since the mount has its own config (%s); "+
			"to apply them, use `atoms run --lock` or another --cache-dir", cmp.Or(s.spec.ConfigFile, "none")))
	} else if !s.isPrivate() && (!client.Guest || len(report.Errors) > 0) {
		report.Warnings = append(report.Warnings, fmt.Sprintf(
			"the mount has the config that it read at %s (%s), which differs from yours; `atoms reload` has it read that file again",
			s.since.Format(time.RFC3339), cmp.Or(s.spec.ConfigFile, "none")))
	}
}

func (c *conversation) readRequest() (req ops.Request, err error) {
	var from io.Reader = c.conn
	if c.visit != nil {
		from = guestReader{c.conn, c.visit}
	}
	_ = c.conn.SetReadDeadline(time.Now().Add(requestTimeout))
	err = json.NewDecoder(from).Decode(&req)
	_ = c.conn.SetReadDeadline(time.Time{})
	if _, explained := errors.AsType[*atom.Error](err); err != nil && !explained {
		err = atom.Errorf(atom.Usage, "the request is malformed: %w", err)
	}
	return req, err
}

func (c *conversation) report(report ops.Report) { c.send(control.Message{Report: &report}) }

func (c *conversation) send(message control.Message) {
	if c.client.Guest {
		_ = c.conn.SetWriteDeadline(time.Now().Add(guestWriteTimeout))
	}
	if json.NewEncoder(c.conn).Encode(message) != nil {
		_ = c.conn.Close() // which ends the command
	}
}

// sendRoot opens the folder anew, so that the client shares no position and no lock with this process.
func (s *server) sendRoot(conn *net.UnixConn) {
	if root, err := s.disk.Self(); err == nil {
		defer root.Close()
		_ = passfd.Send(conn, root) // the client may have gone
	}
}
