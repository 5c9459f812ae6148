package mount

import (
	"context"
	"net"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/command/control"
)

var errPrivateMount = atom.Errorf(atom.Usage,
	"this mount belongs to `atoms run`, and ends with its command; it cannot be reloaded or unmounted")

// ServePrivate serves a job's mount in this process, with no supervisor, until the process exits.
// The kernel's requests go to files, which is source or a wrapper of it. Commands are answered until ctx ends.
func ServePrivate(
	ctx context.Context, spec Spec, connection *fusefs.Connection, source *Source, files fusefs.Keeper,
) (err error) {
	s := &server{
		spec: spec, logger: source.Cache.Logger, since: time.Now().UTC().Truncate(time.Second),
		disk: source.disk, source: source,
	}
	if s.listener, err = net.ListenUnix("unix", control.Address(spec.Name)); err != nil {
		return atom.Errorf(atom.Config, "the control socket cannot be opened: %w", err)
	}
	if s.fs, err = connection.Serve(files, fusefs.Takeover{Prepared: source.Attach, Logger: s.logger}); err != nil {
		_ = s.listener.Close()
		return err
	}
	go s.serveCommands(ctx)
	return nil
}

// isPrivate reports whether the mount is a job's.
func (s *server) isPrivate() bool { return s.supervisor == nil }
