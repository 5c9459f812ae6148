package mount

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
)

// Reload has the mount at root start a new server, and returns when that server's rules are in force.
func Reload(ctx context.Context, root string) ops.Report {
	request := ops.Request{Op: ops.Reload, Root: root, Ticket: rand.Text()}
	// Root may reload any mount, but must not show its environment to another user.
	if int(mounttable.Find(root).Owner) == os.Geteuid() {
		request.Env = map[string]string{}
		for _, variable := range os.Environ() {
			name, value, _ := strings.Cut(variable, "=")
			request.Env[name] = value
		}
	}
	report, mounted := control.Ask(ctx, request, nil)
	if !mounted {
		return ops.Failure(atom.Errorf(atom.Config, "%s is not mounted, so there is nothing to reload; run `atoms mount`", root))
	}
	return report
}

// reload is the server's side of Reload. A server that is replaced never returns from it.
func (s *server) reload(ctx context.Context, request ops.Request) ops.Report {
	pending, isNew := s.reloads.find(request.Ticket)
	if isNew {
		s.supervisor.send(event{Reload: &reloadRequest{Ticket: request.Ticket, Env: request.Env}})
	}
	select {
	case <-pending.done:
	case <-ctx.Done():
		return ops.Failure(ops.ErrInterrupted)
	}
	if pending.failure != nil {
		return ops.Failure(pending.failure)
	}
	s.fs.Sync(ctx)
	report := ops.Report{Mount: s.describe()}
	namesAProxy := func(variable string) bool { return os.Getenv(variable) != "" }
	if i := slices.IndexFunc(proxyVariables, namesAProxy); i >= 0 && request.Env != nil && !setsAProxy(request.Env) {
		report.Warnings = []string{fmt.Sprintf(
			"the mount keeps its %s, which you have not set; to drop its proxy, run `%[1]s= atoms reload`", proxyVariables[i])}
	}
	return report
}

// reloads is the reloads that a server knows of, by ticket.
type reloads struct {
	mu       sync.Mutex
	byTicket map[string]*pendingReload
}

type pendingReload struct {
	done    chan struct{}
	once    sync.Once
	failure *atom.Error // set before done is closed
}

func (r *reloads) find(ticket string) (pending *pendingReload, isNew bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if known := r.byTicket[ticket]; known != nil {
		return known, false
	}
	if r.byTicket == nil {
		r.byTicket = map[string]*pendingReload{}
	}
	r.byTicket[ticket] = &pendingReload{done: make(chan struct{})}
	return r.byTicket[ticket], true
}

func (r *reloads) finish(outcome reloadOutcome) {
	pending, _ := r.find(outcome.Ticket)
	pending.once.Do(func() {
		pending.failure = outcome.Failure
		close(pending.done)
	})
}

// inputs is what only a mount or a reload reads, so that a server after a crash has the same as the one before.
type inputs struct {
	Pins      ops.Pins          `json:",omitzero"`
	Variables map[string]string `json:"Tokens,omitzero"` // the token and proxy variables that a reload has set
}

var (
	proxyVariables   = []string{"HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy"}
	noProxyVariables = []string{"NO_PROXY", "no_proxy"}
)

func setsAProxy(env map[string]string) bool {
	return slices.ContainsFunc(proxyVariables, func(name string) bool { _, set := env[name]; return set })
}

// loadInputs also puts the variables in this process's environment, where the sources look for them.
func loadInputs(spec Spec, settings config.Config) (loaded inputs, err error) {
	loaded = inputs{Variables: map[string]string{}}
	if spec.Loaded != nil {
		if err := json.Unmarshal(spec.Loaded, &loaded); err != nil {
			return loaded, err
		}
	}
	if spec.Reload != nil {
		for _, name := range settings.TokenVariables {
			if token := spec.Reload.Env[name]; token != "" {
				loaded.Variables[name] = token
			}
		}
		// A shell that names no proxy must not take one, or its exceptions, from a mount that a service has started.
		if setsAProxy(spec.Reload.Env) {
			for _, name := range slices.Concat(proxyVariables, noProxyVariables) {
				loaded.Variables[name] = spec.Reload.Env[name]
			}
		}
	}
	for name, value := range loaded.Variables {
		err := os.Unsetenv(name) // For git, an empty variable would hide the one in the other letter case.
		if value != "" {
			err = os.Setenv(name, value)
		}
		if err != nil {
			return loaded, err
		}
	}
	if spec.Reload == nil {
		return loaded, nil
	}
	if spec.LockFile != "" {
		if loaded.Pins, err = ops.ReadPins(spec.LockFile); err != nil {
			return loaded, err
		}
	}
	if spec.Offline {
		return loaded, nil
	}
	return loaded, settings.CheckCredentials()
}
