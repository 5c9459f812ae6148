package daemon

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"strings"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/control"
	"github.com/atomcache/atomcache/internal/mounttable"
)

const (
	steadyAfter     = 10 * time.Second // a server that lived this long is no part of a crash loop
	promptRestarts  = 3
	firstDelay      = 100 * time.Millisecond
	longestDelay    = 5 * time.Second
	maxFailedStarts = 5
	stopTimeout     = 15 * time.Second
)

type supervisor struct {
	spec      Spec
	lastStart time.Time
	listener  *os.File
	root      *os.File // opened before the first mount, so that a server gets beneath a dead one
	log       io.Writer
	logger    *slog.Logger
}

// supervise runs servers until one stops in good order or ctx ends. It calls first with the outcome of the first start.
func supervise(ctx context.Context, spec Spec, log io.Writer, first func(Started)) error {
	spec.Name = "atoms-" + strings.ToLower(rand.Text()[:16])
	s := &supervisor{spec: spec, log: log, logger: spec.Log.Logger(log)}
	if err := s.prepare(); errors.Is(err, control.ErrMounted) {
		first(Started{Already: true})
		return nil
	} else if err != nil {
		first(failed(err))
		return err
	}
	defer s.listener.Close()
	defer s.root.Close()
	defer func() {
		if err := mounttable.DetachNamed(spec.Root, spec.Name); err != nil {
			s.logger.Error("the dead mount could not be removed", "cause", err)
		}
	}()
	started, crash := s.runServer(ctx, func(started Started) {
		first(started)
		_, _ = systemd.SdNotify(false, systemd.SdNotifyReady) // does nothing outside systemd
	})
	if started.Failure == nil && !started.Already {
		return s.heal(ctx, crash)
	}
	if first(started); started.Failure != nil {
		return started.Failure
	}
	return nil
}

func (s *supervisor) prepare() error {
	disk, err := control.OpenStore(s.spec.Root, true)
	if err != nil {
		return err
	}
	s.root, err = disk.Self()
	if err = errors.Join(err, disk.Close()); err != nil {
		return err
	}
	listener, err := net.ListenUnix("unix", control.Address(s.spec.Name))
	if err != nil {
		return atom.Errorf(atom.Config, "the control socket cannot be opened: %w; mounting needs Linux", err)
	}
	defer listener.Close()
	s.listener, err = listener.File()
	return err
}

// heal keeps the dead mount up between servers: an error is better than a false "no such file".
func (s *supervisor) heal(ctx context.Context, crash error) error {
	crashes, failedStarts := 0, 0
	for crash != nil && ctx.Err() == nil {
		if crashes++; time.Since(s.lastStart) > steadyAfter {
			crashes = 1
		}
		delay := restartDelay(crashes)
		s.logger.Error("the server stopped, and is started again", "cause", crash, "delay", delay)
		select {
		case <-time.After(delay):
		case <-ctx.Done():
			return nil
		}
		if failedStarts == 0 && mounttable.Find(s.spec.Root).Name != s.spec.Name {
			return nil // unmounted meanwhile
		}
		s.spec.Restarts++
		var started Started
		if started, crash = s.runServer(ctx, func(Started) {}); started.Failure == nil {
			failedStarts = 0
		} else if crash, failedStarts = started.Failure, failedStarts+1; failedStarts == maxFailedStarts {
			s.logger.Error("the server cannot be started; the mount is removed, and the plain cache shows", "cause", crash)
			return crash
		}
	}
	return nil
}

func restartDelay(crashes int) time.Duration {
	if crashes <= promptRestarts {
		return 0
	}
	return min(firstDelay<<min(crashes-promptRestarts-1, 10), longestDelay)
}

// runServer returns when the server has exited. It calls ready if the mount came to answer.
func (s *supervisor) runServer(ctx context.Context, ready func(Started)) (started Started, crash error) {
	s.lastStart = time.Now()
	var output io.Reader
	server, err := startChild(ServeCommand, s.spec, func(cmd *exec.Cmd) {
		cmd.ExtraFiles = append(cmd.ExtraFiles, s.listener, s.root)
		output, _ = cmd.StderrPipe() // fails only without descriptors, and then so does Start
	})
	if err != nil {
		return failed(err), err
	}
	exited := make(chan struct{})
	defer close(exited)
	go func() {
		select {
		case <-ctx.Done():
			_, _ = systemd.SdNotify(false, systemd.SdNotifyStopping)
			_ = server.lifeline.Close()
		case <-exited:
			return
		}
		select {
		case <-time.After(stopTimeout):
			_ = server.Process.Kill()
		case <-exited:
		}
	}()
	helperSaid := make(chan string)
	go func() { helperSaid <- s.relay(output) }()
	if started = server.awaitReady(); started.Failure == nil && !started.Already {
		mounttable.Dead(s.spec.Root) // returns once the mount has answered; if the server died instead, it is healed
		ready(started)
	}
	if said := <-helperSaid; said != "" && started.Failure != nil {
		started.Failure = atom.Errorf(started.Failure.Kind, "%s (%s)", started.Failure.Message, said)
	}
	return started, server.Wait()
}

// relay copies the server's log, panics included, line by line. It returns what fusermount last said.
func (s *supervisor) relay(output io.Reader) (helperSaid string) {
	if output == nil {
		return ""
	}
	for lines := bufio.NewReader(output); ; {
		line, err := lines.ReadString('\n')
		if program, _, _ := strings.Cut(line, " "); strings.Contains(program, "fusermount") {
			helperSaid = strings.TrimSpace(line)
		}
		if line != "" && s.spec.Log.JSON && !strings.HasPrefix(line, "{") {
			s.logger.Error(strings.TrimSpace(line))
		} else if line != "" {
			fmt.Fprint(s.log, line)
		}
		if err != nil {
			return helperSaid
		}
	}
}
