package mount

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// maxOutcomes is how many reloads a client may miss before it asks for the outcome of its own.
const maxOutcomes = 32

// startServer is for when no server is running.
func (s *supervisor) startServer(ctx context.Context, afterCrash bool) (Started, error) {
	s.lastStart = time.Now()
	next, loaded, err := s.prepareServer(ctx, s.program, s.spec)
	if err != nil {
		return Started{}, err
	}
	started, err := s.promote(ctx, next, afterCrash)
	if err == nil {
		s.spec.Loaded = loaded
	}
	return started, err
}

// prepareServer returns a server that has read its settings and has not touched the mount.
func (s *supervisor) prepareServer(ctx context.Context, program *os.File, spec Spec) (*child, json.RawMessage, error) {
	output, outputEnd, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	s.copying.Go(func() { s.copyLog(output, spec.Log.JSON) })
	next, err := startChild(program, ServerCommand, spec, func(cmd *exec.Cmd) {
		cmd.ExtraFiles, cmd.Stderr = append(cmd.ExtraFiles, s.held.files()...), outputEnd
	})
	_ = outputEnd.Close()
	if err != nil {
		return nil, nil, atom.Errorf(atom.Config, "%s cannot be run: %w", spec.Program, err)
	}
	prepared, err := awaitEvent(ctx, next, func(e event) bool { return e.Loaded != nil })
	return next, prepared.Loaded, err
}

// promote has a prepared server take over the mount.
func (s *supervisor) promote(ctx context.Context, next *child, afterCrash bool) (Started, error) {
	next.send(order{Serve: true, AfterCrash: afterCrash})
	serving, err := awaitEvent(ctx, next, func(e event) bool { return e.Started != nil })
	if err != nil {
		return Started{}, err
	}
	s.server = next
	return *serving.Started, nil
}

// awaitEvent returns a starting server's next event, if that is the expected one. Otherwise it ends the server.
func awaitEvent(ctx context.Context, server *child, expected func(event) bool) (event, error) {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	var e event
	select {
	case e = <-server.events:
	case <-ctx.Done():
		server.kill()
		return e, atom.Errorf(atom.Config, "the server was not ready within %s; see the mount's log", startTimeout)
	}
	if e.Started != nil && e.Started.Failure != nil {
		server.kill()
		return e, e.Started.Failure
	}
	if expected(e) {
		return e, nil
	}
	server.awaitExit(ctx)
	if server.exit == nil {
		return e, atom.Errorf(atom.Storage, "the server exited while starting; see the mount's log")
	}
	return e, atom.Errorf(atom.Storage, "the server died while starting (%w); see the mount's log", server.exit)
}

// reload replaces the server with one from the binary that is now at the program's path.
// It returns an error only if the mount is left without a server.
func (s *supervisor) reload(ctx context.Context, request reloadRequest) error {
	program, err := os.Open(s.spec.Program)
	if err != nil {
		s.refuseReload(request, err)
		return nil
	}
	defer func() { _ = program.Close() }()
	spec := s.spec
	spec.Reload, spec.Reloads = &request, spec.Reloads+1
	spec.Outcomes = withOutcome(spec.Outcomes, reloadOutcome{Ticket: request.Ticket})
	next, loaded, err := s.prepareServer(ctx, program, spec)
	if err != nil {
		s.refuseReload(request, err)
		return nil
	}

	s.server.send(order{HandOver: true})
	exiting, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	s.server.awaitExit(exiting)
	s.server = nil

	if _, err := s.promote(ctx, next, false); err != nil {
		s.refuseReload(request, err)
		return s.restart(ctx, err)
	}
	spec.Reload, spec.Loaded = nil, loaded
	s.spec, s.program, program = spec, program, s.program
	s.logger.Info("reloaded", "program", spec.Program)
	return nil
}

func (s *supervisor) refuseReload(request reloadRequest, cause error) {
	s.logger.Error("the reload failed, and the mount goes on as before", "program", s.spec.Program, "cause", cause)
	failure := atom.Errorf(atom.Config, "%s was not reloaded from %s, and goes on as before: %s",
		s.spec.Root, s.spec.Program, cause.Error())
	outcome := reloadOutcome{Ticket: request.Ticket, Failure: atom.AsError(failure)}
	s.spec.Outcomes = withOutcome(s.spec.Outcomes, outcome)
	if s.server != nil {
		s.server.send(order{Outcome: &outcome})
	}
}

func withOutcome(outcomes []reloadOutcome, latest reloadOutcome) []reloadOutcome {
	return append(slices.Clone(outcomes[max(len(outcomes)-maxOutcomes+1, 0):]), latest)
}

// awaitLogs lets the last lines of the servers' logs through. A process that one started may keep its pipe open.
func (s *supervisor) awaitLogs() {
	copied := make(chan struct{})
	go func() {
		s.copying.Wait()
		close(copied)
	}()
	select {
	case <-copied:
	case <-time.After(time.Second):
	}
}

// copyLog copies a server's log line by line, so that a JSON log stays JSON through a panic.
func (s *supervisor) copyLog(output *os.File, asJSON bool) {
	defer output.Close()
	for lines := bufio.NewReader(output); ; {
		line, err := lines.ReadString('\n')
		if line != "" && asJSON && !strings.HasPrefix(line, "{") {
			s.logger.Error(strings.TrimSpace(line))
		} else if line != "" {
			fmt.Fprint(s.log, line)
		}
		if err != nil {
			return
		}
	}
}
