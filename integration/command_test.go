//go:build linux

package integration

import (
	"bytes"
	"context"
	"encoding/json"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/atomcache/atomcache/internal/command/ops"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

type result struct {
	stdout, stderr string
	code           int // -1: killed
}

func (r result) output() string { return r.stdout + r.stderr }

type process struct {
	*exec.Cmd
	stdout, stderr bytes.Buffer
	cancel         context.CancelFunc
}

// start runs a program in the world's home. One that hangs is killed, and so fails its test.
func (w *world) start(program string, args ...string) *process {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	p := &process{Cmd: exec.CommandContext(ctx, program, args...), cancel: cancel}
	p.Env, p.Dir, p.Stdout, p.Stderr, p.WaitDelay = w.env, w.home, &p.stdout, &p.stderr, 5*time.Second
	p.SysProcAttr = &syscall.SysProcAttr{Credential: w.user}
	if err := p.Start(); err != nil {
		panic(err)
	}
	w.t.Cleanup(cancel)
	return p
}

func (p *process) wait() result {
	defer p.cancel()
	_ = p.Wait() // the exit code tells
	return result{p.stdout.String(), p.stderr.String(), p.ProcessState.ExitCode()}
}

func (w *world) run(args ...string) result { return w.start(binary, args...).wait() }

func (w *world) expect(code int, args ...string) result {
	w.t.Helper()
	return w.check(code, w.start(binary, args...))
}

func (w *world) check(code int, p *process) result {
	w.t.Helper()
	r := p.wait()
	if r.code != code {
		w.t.Fatalf("%s: exit code %d, want %d\n%s", strings.Join(p.Args, " "), r.code, code, r.output())
	}
	return r
}

func (w *world) report(code int, args ...string) (report ops.Report) {
	w.t.Helper()
	Check(w.t, json.Unmarshal([]byte(w.expect(code, append(args, "--json")...).stdout), &report))
	return report
}

func (w *world) shell(script string) *process {
	return w.start("bash", "-euo", "pipefail", "-c", script)
}

// sh runs a script that must succeed, and returns its output.
func (w *world) sh(script string) string {
	w.t.Helper()
	return w.check(0, w.shell(script)).stdout
}

// as returns the same world, seen by another user.
func (w *world) as(uid uint32) *world {
	other := *w
	other.user = &syscall.Credential{Uid: uid, Gid: uid}
	return &other
}

// act starts the test binary in one of its roles.
func (w *world) act(role string, args ...string) *process {
	return w.start("env", append([]string{roleVariable + "=" + role, filepath.Join(filepath.Dir(binary), "helper")}, args...)...)
}

func containsLine(text, start string) bool { return strings.Contains("\n"+text, "\n"+start) }
