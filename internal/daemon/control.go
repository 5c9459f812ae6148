package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/control"
	"github.com/atomcache/atomcache/internal/ops"
)

// Bounds on a user who is neither the mount's owner nor root.
const (
	guestConnections = 128
	guestCommands    = 8
	guestRequestSize = 8 << 20
	requestTimeout   = 10 * time.Second
)

// controlServer answers one request on each connection.
type controlServer struct {
	*server
	listener net.Listener

	mu     sync.Mutex
	guests map[uint32]*guest
}

type guest struct {
	connections int
	running     chan struct{}
}

func newControl(s *server) (*controlServer, error) {
	inherited := os.NewFile(listenerFD, "control socket")
	defer inherited.Close()
	listener, err := net.FileListener(inherited)
	return &controlServer{server: s, listener: listener, guests: map[uint32]*guest{}}, err
}

func (c *controlServer) serve(ctx context.Context) {
	context.AfterFunc(ctx, func() { _ = c.listener.Close() })
	for ctx.Err() == nil {
		conn, err := c.listener.Accept()
		if unixConn, ok := conn.(*net.UnixConn); err != nil || !ok {
			time.Sleep(10 * time.Millisecond) // out of descriptors, most likely
		} else {
			c.accept(ctx, unixConn)
		}
	}
}

// accept turns callers away before they cost a goroutine. Its short answers fit the socket's buffer.
func (c *controlServer) accept(ctx context.Context, conn *net.UnixConn) {
	peer, err := control.PeerOf(conn)
	client := ops.Client{Caller: peer, Guest: peer.UID != 0 && int(peer.UID) != os.Geteuid()}
	var visitor *guest
	if err == nil && client.Guest {
		visitor, err = c.admit(peer.UID)
	}
	if err != nil {
		send(conn, ops.Failure(err))
		_ = conn.Close()
		return
	}
	go func() {
		defer conn.Close()
		if visitor != nil {
			defer c.dismiss(peer.UID)
			visitor.running <- struct{}{}
			defer func() { <-visitor.running }()
		}
		c.converse(ctx, conn, client)
	}()
}

func (c *controlServer) admit(uid uint32) (*guest, error) {
	if !c.spec.AllowOther {
		return nil, atom.Errorf(atom.Denied, "this mount is private to user %d, who can share it with --allow-other", os.Geteuid())
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.guests[uid] == nil {
		c.guests[uid] = &guest{running: make(chan struct{}, guestCommands)}
	}
	if c.guests[uid].connections == guestConnections {
		return nil, atom.Errorf(atom.Denied, "you have %d commands waiting for this mount; let them finish", guestConnections)
	}
	c.guests[uid].connections++
	return c.guests[uid], nil
}

func (c *controlServer) dismiss(uid uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.guests[uid].connections--; c.guests[uid].connections == 0 {
		delete(c.guests, uid)
	}
}

func (c *controlServer) converse(serving context.Context, conn *net.UnixConn, client ops.Client) {
	var from io.Reader = conn
	if client.Guest {
		from = io.LimitReader(conn, guestRequestSize)
	}
	var req ops.Request
	_ = conn.SetReadDeadline(time.Now().Add(requestTimeout))
	if err := json.NewDecoder(from).Decode(&req); err != nil {
		send(conn, ops.Failure(atom.Errorf(atom.Usage, "the request is malformed, or over the limit of 8 MiB: %w", err)))
		return
	}
	_ = conn.SetReadDeadline(time.Time{})
	if client.Guest && req.OwnerOnly() {
		c.logger.Warn("command refused", "command", req.Op, "caller", client.Caller)
		send(conn, ops.Failure(atom.Errorf(atom.Denied,
			"permission denied: only the mount's owner (user %d) and root may purge, prune, repair, refresh or unmount", os.Geteuid())))
		return
	}
	ctx, cancel := context.WithCancel(serving)
	defer cancel()
	go func() { // the client hangs up when it is interrupted
		_, _ = io.CopyN(io.Discard, conn, 2) // the first byte may be the request's newline
		cancel()
	}()
	var lastSent time.Time
	client.Progress = func(done, total int) {
		if time.Since(lastSent) > 50*time.Millisecond {
			lastSent = time.Now()
			_ = json.NewEncoder(conn).Encode(control.Message{Done: done, Total: total})
		}
	}
	// A command that a shutdown cut short gets no answer, so the client runs it again on the plain cache.
	if report := c.answer(ctx, req, client); serving.Err() == nil {
		c.explainConfig(req, client, &report)
		send(conn, report)
	}
	if req.Op == ops.Unmount {
		c.stop()
	}
}

func (c *controlServer) answer(ctx context.Context, req ops.Request, client ops.Client) ops.Report {
	if req.Op == ops.Describe || req.Op == ops.Unmount {
		return ops.Report{Mount: c.describe()}
	}
	report := ops.Run(ctx, c.cache, req, client)
	if req.Op == ops.Status {
		report.Mount = c.describe()
	} else if req.Op == ops.Fetch || req.OwnerOnly() {
		c.fs.Load().Sync(ctx)
	}
	return report
}

// explainConfig spares a guest the warning unless it may explain a failure: a guest's config is rarely the mount's.
func (c *controlServer) explainConfig(req ops.Request, client ops.Client, report *ops.Report) {
	if req.Config != c.spec.ConfigDigest && req.Op != ops.Unmount && (!client.Guest || len(report.Errors) > 0) {
		report.Warnings = append(report.Warnings, fmt.Sprintf(
			"the mount keeps the config that it read at %s (%s), which differs from yours; to change it, unmount and mount again",
			c.since.Format(time.RFC3339), cmp.Or(c.spec.ConfigFile, "none")))
	}
}

func send(conn net.Conn, report ops.Report) {
	_ = json.NewEncoder(conn).Encode(control.Message{Report: &report}) // the client may have gone
}
