package mount

import (
	"errors"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache/store"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
)

// held is what a supervisor keeps open on behalf of its servers.
type held struct {
	disk        *store.Store
	root        *os.File // the folder beneath the mount
	listener    *os.File // of the control socket, so that commands wait out a restart
	metrics     *os.File // nil without --metrics
	connection  *fusefs.Connection
	releaseKept func()
}

// open mounts, or returns control.ErrMounted if another process was quicker. Call close even after an error.
func (h *held) open(spec Spec) (err error) {
	if h.disk, err = control.OpenStore(spec.Root, true); err != nil {
		return err
	}
	if h.root, err = h.disk.Self(); err != nil {
		return err
	}
	if h.listener, err = listen("unix", control.Address(spec.Name).Name); err != nil {
		return atom.Errorf(atom.Config, "the control socket cannot be opened: %w; mounting needs Linux", err)
	}
	defer atomicfile.LockFolder(descriptorPath(int(h.root.Fd())))() // Others may be mounting the same root.
	if mounttable.Find(spec.Root).Ours() {
		return control.ErrMounted
	}
	if spec.Metrics != "" {
		if h.metrics, err = listen("tcp", spec.Metrics); err != nil {
			return atom.Errorf(atom.Config, "--metrics: %w; give a free address, such as 127.0.0.1:9464", err)
		}
	}
	if err := h.connect(spec); err != nil {
		return err
	}
	h.releaseKept = h.disk.Reserve(spec.Name)
	return nil
}

// connect mounts, in the place of the earlier connection if there is one.
func (h *held) connect(spec Spec) error {
	connection, err := fusefs.Connect(spec.Root, fusefs.Options{
		Name: spec.Name, AllowOther: spec.AllowOther, AllowIDMap: spec.AllowOther, NoExec: spec.NoExec, Replace: h.connection != nil,
	})
	if err != nil {
		return err
	}
	_ = h.connection.Close() // it is dead, if there is one
	h.connection = connection
	// Reading further ahead lets several cores verify a large file. Only root may ask for it.
	_ = os.WriteFile("/sys/class/bdi/"+mounttable.Find(spec.Root).Device+"/read_ahead_kb", []byte("2048"), 0)
	return nil
}

// files are those from listenerFD on.
func (h *held) files() []*os.File {
	return append([]*os.File{h.listener, h.metrics, h.root}, h.connection.Files()...)
}

// close unmounts. No server may be running.
func (h *held) close(spec Spec) (err error) {
	if h.connection != nil {
		err = errors.Join(h.connection.Abandon(), mounttable.DetachNamed(spec.Root, spec.Name))
	}
	if h.releaseKept != nil {
		h.releaseKept()
	}
	if h.disk != nil {
		_ = h.disk.Close() // it has nothing to write back
	}
	// The listener goes last, because `atoms unmount` waits for that.
	_, _, _ = h.root.Close(), h.metrics.Close(), h.listener.Close()
	return err
}

// listen returns a listening socket for children to inherit. The listener's own File method gives one that
// turns blocking whenever a child is started, and that would also affect the server that is using it.
func listen(network, address string) (socket *os.File, err error) {
	listener, err := net.Listen(network, address)
	if err != nil {
		return nil, err
	}
	defer func() { _ = listener.Close() }()
	withDescriptor, _ := listener.(syscall.Conn) // both kinds of listener are
	raw, err := withDescriptor.SyscallConn()
	if err != nil {
		return nil, err
	}
	var duplicate int
	closed := raw.Control(func(fd uintptr) { duplicate, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err = errors.Join(closed, err); err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(duplicate), address), nil
}

// inheritListener is the other side of listen.
func inheritListener(fd uintptr) (net.Listener, error) {
	inherited := os.NewFile(fd, "listener")
	defer inherited.Close()
	return net.FileListener(inherited)
}
