package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/kernel/passfd"
)

const (
	maxTries      = 5
	retryPause    = 50 * time.Millisecond
	probeInterval = 1500 * time.Millisecond
)

// Run carries out a request on the configured root: in the mount's server if there is one, else here.
// logger hears only what is done here.
func Run(
	ctx context.Context, settings config.Config, req ops.Request, logger *slog.Logger, progress ops.ProgressFunc,
) ops.Report {
	req.Root, req.Config, req.HasKeys = settings.Root, settings.Digest, len(settings.Trust) > 0
	var report ops.Report
	create := req.Op == ops.Fetch || (req.Op == ops.Lock && len(req.Names) > 0)
	if req.Op == ops.ListRemote && !req.Offline && !mounttable.Find(req.Root).Ours() {
		_ = MakeRoot(req.Root) // Without it, the snapshot is only not kept.
	}
	disk, err := Open(req.Root, create, func(mounttable.Entry) (mounted bool) {
		report, mounted = Ask(ctx, req, progress)
		return mounted
	})
	if err != nil {
		return ops.Failure(err)
	} else if disk == nil {
		return report
	}
	local := cache.New(disk, cache.Options{Settings: settings.Settings, Offline: req.Offline, Logger: logger})
	report = ops.Run(ctx, local, req, ops.Client{Caller: cache.ThisProcess(), Progress: progress})
	local.Close(ctx)
	_ = disk.Close() // only read from here on
	if req.Op == ops.Status {
		report.Mount = describeUnmounted(req.Root)
	}
	return report
}

func describeUnmounted(root string) *ops.Mount {
	mount := &ops.Mount{Path: root}
	if _, err := os.Stat(LogPath(root)); err == nil {
		mount.Log = LogPath(root)
	}
	return mount
}

// Ask sends a request to the server of the mount at req.Root.
// It reports false if the root has no mount of ours. It clears one that is dead for good.
// Every command may be repeated, so one that a restart cuts off is sent again.
func Ask(ctx context.Context, req ops.Request, progress ops.ProgressFunc) (ops.Report, bool) {
	defer Watch(ctx, req.Root)()
	var err error
	for try := 0; try < maxTries && ctx.Err() == nil; try++ {
		mount := mounttable.Find(req.Root)
		if !mount.Ours() {
			return ops.Report{}, false
		}
		var report ops.Report
		if report, err = call(ctx, mount, req, progress); err == nil {
			return report, true
		}
		if errors.Is(err, ErrNoServer) && mounttable.Dead(req.Root) {
			if err := mounttable.DetachNamed(req.Root, mount.Name); err != nil {
				return ops.Failure(atom.Errorf(atom.Config, "the mount at %s is dead, and cannot be cleared: %w", req.Root, err)), true
			}
			continue
		}
		time.Sleep(retryPause)
	}
	if ctx.Err() != nil {
		return ops.Failure(ops.ErrInterrupted), true
	} else if errors.Is(err, ErrNoServer) {
		return ops.Failure(atom.Errorf(atom.Config, "%s is mounted, but its server cannot be reached from here; "+
			"in a container, read atoms by path, or share the host's network namespace", req.Root)), true
	}
	return ops.Failure(atom.Errorf(atom.Storage, "the mount's server gave no answer: %w; see its log", err)), true
}

type warningsKey struct{}

// WithWarnings has warn hear, once, that a mount's server keeps a request waiting.
func WithWarnings(ctx context.Context, warn func(string)) context.Context {
	var once sync.Once
	return context.WithValue(ctx, warningsKey{}, func(warning string) { once.Do(func() { warn(warning) }) })
}

// Watch warns if the server of root does not answer at all. A request may well take long, so it sends short ones of its own.
func Watch(ctx context.Context, root string) (stop func()) {
	warn, wanted := ctx.Value(warningsKey{}).(func(string))
	ctx, stop = context.WithCancel(ctx)
	go func() {
		for wanted {
			select {
			case <-ctx.Done():
				return
			case <-time.After(probeInterval):
			}
			if mount := mounttable.Find(root); mount.Ours() {
				probe, cancel := context.WithTimeout(ctx, probeInterval)
				if _, err := call(probe, mount, ops.Request{Op: ops.Describe}, nil); err != nil && probe.Err() != nil && ctx.Err() == nil {
					warn("waiting for the server of the mount at " + root + ", which does not answer; if it was stopped, resume it")
				}
				cancel()
			}
		}
	}()
	return stop
}

// ErrNoServer says that the server of a mount is dead, or out of reach, as from a container.
var ErrNoServer = errors.New("the mount's owner is not listening")

// OpenBeneath opens the store that the caller's own mount at root hides, so that the caller can share it.
func OpenBeneath(ctx context.Context, root string) (*store.Store, error) {
	defer Watch(ctx, root)()
	var files []*os.File
	err := send(ctx, mounttable.Find(root), ops.Request{Op: OpenRoot}, func(conn *net.UnixConn) error {
		files = passfd.Receive(conn, 1)
		return nil
	})
	if len(files) == 0 {
		return nil, cmp.Or(err, errors.New("the mount does not share its store"))
	}
	defer files[0].Close()
	return store.Open(fmt.Sprint("/proc/self/fd/", files[0].Fd()))
}

// send makes one request, and has read take the answer. The end of ctx hangs up.
func send(ctx context.Context, mount mounttable.Entry, req ops.Request, read func(*net.UnixConn) error) error {
	if runtime.GOOS != "linux" || !mount.Ours() {
		return ErrNoServer
	}
	conn, err := net.DialUnix("unix", nil, Address(mount.Name))
	if errors.Is(err, syscall.ECONNREFUSED) {
		return ErrNoServer
	} else if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	// Once a supervisor is dead, anyone can listen under its name.
	if peer, err := PeerOf(conn); err != nil || peer.UID != mount.Owner {
		return ErrNoServer
	}
	req.Root = "."                        // The server would repeat it for each atom.
	_ = json.NewEncoder(conn).Encode(req) // a server that refuses us has answered without reading
	return read(conn)
}

func call(ctx context.Context, mount mounttable.Entry, req ops.Request, progress ops.ProgressFunc) (report ops.Report, err error) {
	err = send(ctx, mount, req, func(conn *net.UnixConn) error {
		for answers := json.NewDecoder(conn); ; {
			var m Message
			if err := answers.Decode(&m); err != nil {
				return err
			} else if m.Report != nil {
				report = m.Report.Moved(".", req.Root)
				return nil
			} else if progress != nil {
				progress(m.Progress)
			}
		}
	})
	return report, err
}
