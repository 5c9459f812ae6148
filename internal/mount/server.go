package mount

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
)

const (
	// linger is how long files that are open in a busy mount stay readable after the unmount.
	linger = 2 * time.Second
	// settleTimeout is how long a handover waits for downloads that are on their way to the disk.
	settleTimeout = 2 * time.Second
)

type server struct {
	spec       Spec
	supervisor *parent
	logger     *slog.Logger
	since      time.Time
	stop       context.CancelFunc
	reloads    reloads

	// prepare sets these.
	disk     *store.Store
	source   *Backend
	listener net.Listener // of the control socket
	metrics  *metrics     // nil without --metrics

	fs *fusefs.Server
}

// Serve is the main function of a server. It returns nil when it has unmounted in good order, or handed over.
func Serve(ctx context.Context) error {
	supervisor, spec, err := becomeChild()
	if err != nil {
		return err
	}
	signal.Ignore(syscall.SIGPIPE) // the log's reader may die first
	hangUps, orders := notifyHangUps(), supervisor.orders()
	s := &server{
		spec: spec, supervisor: supervisor, logger: spec.Log.Logger(os.Stderr), since: time.Now().UTC().Truncate(time.Second),
	}
	ctx, s.stop = context.WithCancel(ctx)
	if err := s.start(ctx, orders); err != nil {
		supervisor.send(event{Started: new(failed(err))})
		return nil
	}
	for {
		select {
		case <-hangUps:
			supervisor.send(event{Reload: &reloadRequest{}})
		case o, supervised := <-orders:
			switch {
			case !supervised:
				return s.shutDown()
			case o.HandOver:
				s.handOver()
				return nil
			case o.Outcome != nil:
				s.reloads.finish(*o.Outcome)
			}
		case <-s.fs.Done():
			if mounttable.Find(spec.Root).Name == spec.Name {
				supervisor.send(event{Aborted: true})
				return nil
			}
			return s.shutDown()
		case <-ctx.Done():
			return s.shutDown()
		}
	}
}

func (s *server) start(ctx context.Context, orders <-chan order) error {
	loaded, err := s.prepare()
	if err != nil {
		return err
	}
	s.supervisor.send(event{Loaded: loaded})
	first := <-orders
	if !first.Serve {
		return errors.New("the supervisor has gone")
	}
	var files [fusefs.ConnectionFiles]*os.File
	for i := range files {
		files[i] = os.NewFile(uintptr(firstConnectionFD+i), "connection")
	}
	takeover := fusefs.Takeover{AfterCrash: first.AfterCrash, Prepared: s.source.Attach, Logger: s.logger, KeepAll: true}
	if s.fs, err = fusefs.Inherit(files).Serve(s.source, takeover); err != nil {
		return err
	}
	go s.source.Cache.Prefetch(ctx)
	for _, outcome := range s.spec.Outcomes {
		s.reloads.finish(outcome)
	}
	s.logger.Info("mounted", "path", s.spec.Root, "pid", os.Getpid())
	s.supervisor.send(event{Started: &Started{Mount: *s.describe()}})
	go s.serveCommands(ctx)
	go s.disk.Prepare()
	if s.metrics != nil {
		s.metrics.serve()
	}
	return nil
}

// prepare does all that can fail for a bad config. It must not touch the mount, which may have no server.
func (s *server) prepare() (json.RawMessage, error) {
	if s.spec.Version != ownVersion {
		return nil, atom.Errorf(atom.Config,
			"this version of atoms cannot take over from the one that mounted; run `atoms unmount`, and mount again")
	}
	settings, err := config.Load(config.Flags{File: s.spec.ConfigFile, CacheDir: s.spec.Root, Serving: true})
	if err != nil {
		return nil, err
	}
	inputs, err := loadInputs(s.spec, settings)
	if err != nil {
		return nil, err
	}
	s.spec.ConfigFile, s.spec.ConfigDigest, s.spec.Pins = settings.File, settings.Digest, inputs.Pins
	if s.listener, err = inheritListener(listenerFD); err != nil {
		return nil, err
	}
	settings.Browse = settings.Browse || s.spec.Browse
	options := cache.Options{
		Settings: settings.Settings, Offline: s.spec.Offline, Lock: inputs.Pins.Lock(), Logger: s.logger, Supervised: true,
	}
	if s.spec.Metrics != "" {
		if s.metrics, err = newMetrics(s); err != nil {
			return nil, err
		}
		options.Timed = s.metrics.observe
		s.spec.Metrics = s.metrics.listener.Addr().String() // The system may have chosen the port.
	}
	if s.disk, err = store.Open(descriptorPath(rootFD)); err != nil {
		return nil, err
	}
	s.disk.BeginTakeover(s.spec.Name)
	s.source = NewBackend(s.disk, options)
	if s.spec.Reload == nil {
		return s.spec.Loaded, nil // Only a reload changes the inputs.
	}
	return json.Marshal(inputs)
}

// handOver needs to do so little because the next server is ready for a crash at any moment. Nothing is closed or
// cancelled, since a request that failed for that reason would be answered, and not left for the next server.
func (s *server) handOver() {
	ctx, cancel := context.WithTimeout(context.Background(), settleTimeout)
	defer cancel()
	s.source.Cache.Settle(ctx)
}

func (s *server) shutDown() error {
	s.stop()
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout/2)
	defer cancel()
	s.source.Cache.Settle(ctx) // so that what was just read is there as a plain file
	err := mounttable.DetachNamed(s.spec.Root, s.spec.Name)
	select {
	case <-s.fs.Done():
	case <-time.After(linger):
		s.logger.Warn("the mount was busy; whoever is still inside it must open their paths again")
	}
	cancel()
	s.source.Cache.Close(ctx)
	s.disk.Sweep() // if the supervisor has died, nobody else removes the mount's work area
	s.logger.Info("unmounted", "path", s.spec.Root)
	return errors.Join(err, s.disk.Close())
}

func (s *server) describe() *ops.Mount {
	requests, nodes := s.fs.Counts()
	return &ops.Mount{
		Mounted: true, Path: s.spec.Root, Log: s.spec.Log.Path, Config: s.spec.ConfigFile,
		PID: os.Getpid(), SupervisorPID: os.Getppid(), Since: s.since, Restarts: s.spec.Restarts, Reloads: s.spec.Reloads,
		AllowOther: s.spec.AllowOther, NoExec: s.spec.NoExec, Browse: s.source.Cache.Browse, Offline: s.spec.Offline,
		LockFile: s.spec.LockFile, LockDigest: s.spec.Pins.Digest(), Metrics: s.spec.Metrics,
		Requests: requests, Nodes: nodes, Job: s.isPrivate(),
	}
}

var errPrivateMount = atom.Errorf(atom.Usage,
	"this mount belongs to `atoms run`, and ends with its command; it cannot be reloaded or unmounted")

// ListenPrivate opens the control socket of a job's mount. That must come before the mount table shows the name, and
// stay open while it does, or another user could take it. It returns nil on a system without such sockets.
func ListenPrivate(name string) (*os.File, error) {
	if runtime.GOOS != "linux" {
		return nil, nil
	}
	socket, err := listen("unix", control.Address(name).Name)
	if err != nil {
		return nil, atom.Errorf(atom.Config, "the control socket cannot be opened: %w", err)
	}
	return socket, nil
}

// ServePrivate serves a job in this process, with no supervisor, until the process exits. connection is nil for a job on
// plain files. The kernel's requests go to files, which is source or a wrapper of it. Commands are answered until ctx ends.
func ServePrivate(
	ctx context.Context, spec Spec, socket *os.File, connection *fusefs.Connection, source *Backend, files fusefs.Keeper,
) (err error) {
	s := &server{
		spec: spec, logger: source.Cache.Logger, since: time.Now().UTC().Truncate(time.Second),
		disk: source.disk, source: source,
	}
	if connection != nil {
		s.fs, err = connection.Serve(files, fusefs.Takeover{Prepared: source.Attach, Logger: s.logger, KeepAll: true})
	}
	if err != nil || socket == nil {
		return err
	}
	if s.listener, err = net.FileListener(socket); err == nil {
		go s.serveCommands(ctx)
	}
	return err
}

// isPrivate reports whether the mount is a job's.
func (s *server) isPrivate() bool { return s.supervisor == nil }
