package mount

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"sync"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
)

const (
	steadyAfter     = 10 * time.Second // a server that lived this long is no part of a crash loop
	promptRestarts  = 3
	firstDelay      = 100 * time.Millisecond
	longestDelay    = 5 * time.Second
	maxFailedStarts = 5
	startTimeout    = 10 * time.Second
	stopTimeout     = 15 * time.Second
)

type supervisor struct {
	held    held
	log     io.Writer
	logger  *slog.Logger
	copying sync.WaitGroup // of the servers' logs
	spec    Spec           // for the next server
	program *os.File       // the binary of the next server

	server    *child // nil while there is none
	lastStart time.Time
	crashes   int // in a row
}

// supervise mounts, calls ready, and runs servers until one stops in good order or ctx ends.
// It returns control.ErrMounted if another process was quicker.
func supervise(ctx context.Context, spec Spec, log io.Writer, ready func(Started)) error {
	hangUps := notifyHangUps()
	program, err := openOwnProgram()
	if err != nil {
		return err
	}
	spec.Name, spec.Version = control.NewName(), ownVersion
	s := &supervisor{spec: spec, program: program, log: log, logger: spec.Log.Logger(log)}
	defer s.unmount()
	if err := s.held.open(spec); err != nil {
		return err
	}
	started, err := s.startServer(ctx, false)
	if err != nil {
		return err
	}
	ready(started)
	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady) // does nothing outside systemd
	return s.watch(ctx, hangUps)
}

// notifyHangUps takes SIGHUP away from the program's context, which it would otherwise end.
func notifyHangUps() <-chan os.Signal {
	hangUps := make(chan os.Signal, 1)
	signal.Ignore(syscall.SIGHUP)
	signal.Notify(hangUps, syscall.SIGHUP)
	return hangUps
}

func (s *supervisor) unmount() {
	if s.server != nil {
		_, _ = systemd.SdNotify(false, systemd.SdNotifyStopping)
		_ = s.server.input.Close()
		ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
		defer cancel()
		s.server.awaitExit(ctx)
	}
	s.awaitLogs()
	if err := s.held.close(s.spec); err != nil {
		s.logger.Error("the dead mount could not be removed", "cause", err)
	}
}

// watch returns when it is time to unmount.
func (s *supervisor) watch(ctx context.Context, hangUps <-chan os.Signal) (err error) {
	for s.server != nil && err == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-hangUps:
			err = s.reload(ctx, reloadRequest{})
		case e, running := <-s.server.events:
			switch {
			case !running && s.server.exit == nil:
				s.server = nil
			case !running:
				err = s.restart(ctx, s.server.exit)
			case e.Reload != nil:
				err = s.reload(ctx, *e.Reload)
			case e.Aborted:
				err = s.reconnect(ctx)
			}
		}
	}
	return err
}

// reconnect is for a connection that was aborted from outside, as through /sys/fs/fuse/connections.
func (s *supervisor) reconnect(ctx context.Context) error {
	s.server.kill()
	s.server = nil
	if err := s.held.connect(s.spec); err != nil {
		return err
	}
	return s.restart(ctx, errors.New("the kernel's connection was aborted"))
}

// restart starts servers until one is ready. It starts none if ctx ends, or if the mount has gone.
func (s *supervisor) restart(ctx context.Context, cause error) error {
	s.server = nil
	failedStarts := 0
	var deadline time.Time
	for {
		// Waiting helps against a fault of the server's own. After a kill it would only stall the readers.
		if s.crashes++; wasKilled(cause) || time.Since(s.lastStart) > steadyAfter {
			s.crashes = 1
		}
		delay := restartDelay(s.crashes)
		s.logger.Error("the server stopped, and is started again", "cause", cause, "delay", delay)
		select {
		case <-time.After(delay):
		case <-ctx.Done():
		}
		if ctx.Err() != nil || mounttable.Find(s.spec.Root).Name != s.spec.Name {
			return nil
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(startTimeout)
		}
		s.spec.Restarts++
		if _, cause = s.startServer(ctx, true); cause == nil {
			return nil
		}
		if !wasKilled(cause) {
			failedStarts++
		}
		if failedStarts == maxFailedStarts || time.Now().After(deadline) {
			s.logger.Error("the server cannot be started; the mount is removed, and the plain cache shows", "cause", cause)
			return cause
		}
	}
}

func wasKilled(cause error) bool {
	exit, ok := errors.AsType[*exec.ExitError](cause)
	if !ok {
		return false
	}
	status, ok := exit.Sys().(syscall.WaitStatus)
	return ok && status.Signal() == syscall.SIGKILL
}

func restartDelay(crashes int) time.Duration {
	if crashes <= promptRestarts {
		return 0
	}
	return min(firstDelay<<min(crashes-promptRestarts-1, 10), longestDelay)
}
