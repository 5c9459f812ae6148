package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/config"
	"github.com/atomcache/atomcache/internal/control"
	"github.com/atomcache/atomcache/internal/mounttable"
	"github.com/atomcache/atomcache/internal/ops"
	"github.com/atomcache/atomcache/internal/store"
)

// linger is how long files that are open in a busy mount stay readable after the unmount.
const linger = 2 * time.Second

// gcPercent trades a little time for memory: after a crawl, the heap is mostly nodes that stay.
const gcPercent = 60

type server struct {
	spec    Spec
	logger  *slog.Logger
	disk    *store.Store
	cache   *cache.Cache
	fs      atomic.Pointer[fusefs.Server]
	metrics *metrics
	since   time.Time
	stop    context.CancelFunc
}

// Serve is the main function of a server. It returns nil when it has unmounted in good order.
func Serve(ctx context.Context) error {
	spec, report, err := becomeChild()
	if err != nil {
		return err
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	signal.Ignore(syscall.SIGPIPE) // the log's reader may die first
	s := &server{spec: spec, logger: spec.Log.Logger(os.Stderr), since: time.Now().UTC().Truncate(time.Second)}
	ctx, s.stop = context.WithCancel(ctx)
	go func() { // the supervisor closes this to stop us, and so does its death
		_, _ = io.Copy(io.Discard, os.Stdin)
		s.stop()
	}()
	commands, err := newControl(s)
	if err == nil {
		err = s.start()
	}
	if err != nil {
		if errors.Is(err, control.ErrMounted) {
			report(Started{Already: true})
		} else {
			report(failed(err))
		}
		return nil
	}
	s.logger.Info("mounted", "path", spec.Root, "pid", os.Getpid())
	go commands.serve(ctx)
	go s.disk.Prepare()
	report(Started{Mount: *s.describe()})

	select {
	case <-ctx.Done():
	case <-s.fs.Load().Done():
		if mounttable.Find(spec.Root).Name == spec.Name {
			return atom.Errorf(atom.Storage, "the kernel's connection was aborted")
		}
	}
	s.stop()
	return s.shutDown()
}

func (s *server) start() error {
	settings, err := config.Load(config.Flags{File: s.spec.ConfigFile, CacheDir: s.spec.Root})
	if err != nil {
		return err
	}
	s.spec.ConfigFile, s.spec.ConfigDigest = settings.File, settings.Digest
	if s.metrics, err = listenForMetrics(s.spec.Metrics); err != nil {
		return err
	}
	if s.disk, err = store.Open(fmt.Sprintf("/proc/self/fd/%d", rootFD)); err != nil {
		return err
	}
	s.cache = cache.New(s.disk, cache.Options{
		Settings: settings.Settings, Offline: s.spec.Offline, Lock: s.spec.Pins.Lock(), Logger: s.logger,
		Timed: s.metrics.observe,
		Changed: func(id atom.ID) {
			if fs := s.fs.Load(); fs != nil {
				fs.Changed(id)
			}
		},
	})
	if err := s.mount(); err != nil {
		return err
	}
	s.metrics.serve(s)
	return nil
}

// mount takes turns with others who mount the same root, by a flock on the folder itself.
func (s *server) mount() error {
	folder, err := s.disk.Self()
	if err != nil {
		return err
	}
	defer folder.Close()
	// Any user can lock a folder that they can read, so do not wait for ever.
	for deadline := time.Now().Add(5 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if !errors.Is(unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
			break
		}
	}
	present := mounttable.Find(s.spec.Root)
	if present.Ours() && present.Name != s.spec.Name {
		return control.ErrMounted
	}
	fs, err := fusefs.Mount(s.spec.Root, source{s}, fusefs.Options{
		Name: s.spec.Name, AllowOther: s.spec.AllowOther, Replace: present.Ours(), Logger: s.logger,
	})
	if err != nil {
		return err
	}
	s.fs.Store(fs)
	// Reading further ahead lets several cores verify a large file. Only root may ask for it.
	_ = os.WriteFile("/sys/class/bdi/"+mounttable.Find(s.spec.Root).Device+"/read_ahead_kb", []byte("2048"), 0)
	return nil
}

func (s *server) shutDown() error {
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout/2)
	defer cancel()
	s.cache.Settle(ctx) // so that what was just read is there as a plain file
	err := mounttable.DetachNamed(s.spec.Root, s.spec.Name)
	select {
	case <-s.fs.Load().Done():
	case <-time.After(linger):
		s.logger.Warn("the mount was busy; whoever is still inside it must open their paths again")
	}
	cancel()
	s.cache.Close(ctx)
	s.logger.Info("unmounted", "path", s.spec.Root)
	return errors.Join(err, s.disk.Close())
}

func (s *server) describe() *ops.Mount {
	requests, nodes := s.fs.Load().Counts()
	return &ops.Mount{
		Mounted: true, Path: s.spec.Root, Log: s.spec.Log.Path, Config: s.spec.ConfigFile, PID: os.Getpid(), SupervisorPID: os.Getppid(),
		Since: s.since, Restarts: s.spec.Restarts, AllowOther: s.spec.AllowOther, Browse: s.spec.Browse, Offline: s.spec.Offline,
		LockFile: s.spec.LockFile, LockDigest: s.spec.lockDigest(), Metrics: s.metrics.address(), Requests: requests, Nodes: nodes,
	}
}
