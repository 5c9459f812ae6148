package mount

import (
	"context"
	"net"
	"time"

	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
)

// Unmount takes away the mount at root, busy or not, and waits for its processes to end.
// It reports whether there was one.
func Unmount(ctx context.Context, root string) (report ops.Report, wasMounted bool) {
	mount := mounttable.Find(root)
	if err := mount.CheckNotForeign(root); err != nil {
		return ops.Failure(err), false
	}
	asking, cancel := context.WithTimeout(ctx, 2*longestDelay)
	defer cancel()
	report, reached := control.Ask(asking, ops.Request{Op: ops.Unmount, Root: root}, nil)
	if reached && len(report.Errors) == 0 {
		awaitExit(ctx, mount.Name)
	} else if reached && asking.Err() == nil {
		return report, true
	}
	// Nothing is left to do here unless the server hangs.
	if err := mounttable.DetachNamed(root, mount.Name); err != nil {
		return ops.Failure(err), true
	}
	return ops.Report{Mount: &ops.Mount{Path: root}}, mount.Ours()
}

// awaitExit goes by the socket, which the supervisor closes last.
func awaitExit(ctx context.Context, name string) {
	conn, err := net.DialUnix("unix", nil, control.Address(name))
	for deadline := time.Now().Add(stopTimeout); err == nil; conn, err = net.DialUnix("unix", nil, control.Address(name)) {
		_ = conn.Close()
		if time.Sleep(5 * time.Millisecond); ctx.Err() != nil || time.Now().After(deadline) {
			return
		}
	}
}

// ClearDead is Unmount for a mount whose processes have all died. It leaves any other alone.
func ClearDead(_ context.Context, root string) (report ops.Report, wasDead bool) {
	mount := mounttable.Find(root)
	if !mount.Ours() || !mounttable.Dead(root) {
		return ops.Report{Mount: &ops.Mount{Path: root, Mounted: mount.Ours()}}, false
	}
	if err := mounttable.DetachNamed(root, mount.Name); err != nil {
		return ops.Failure(err), true
	}
	return ops.Report{Mount: &ops.Mount{Path: root}}, true
}
