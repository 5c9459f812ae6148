package fusefs

import (
	"log/slog"
	"os"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/kernel/fuseconn"
	"github.com/atomcache/atomcache/internal/kernel/shm"
)

// HandoverVersion changes with the meaning of a Connection's files: the layout of the journal and the node table,
// and the kinds, flags, keys and data of nodes. All processes that share a Connection must have the same.
const HandoverVersion = 1

// ConnectionFiles is the number of files that make up a Connection.
const ConnectionFiles = 2 + fuseconn.FileCount

// Connection is a mount that outlives its servers. One process makes it with Connect and holds it. That process
// starts servers, one after another, which Inherit its Files. While there is no server, callers wait.
type Connection struct {
	conn         *fuseconn.Conn
	nodes, cells *os.File // the node table
}

var errNotConnected = atom.Errorf(atom.Usage, "a Connection must come from Connect or Inherit")

// Connect mounts at dir, as Mount does, but serves nothing. The caller must not touch the mount until a server runs.
func Connect(dir string, options Options) (*Connection, error) {
	kernelOptions := options.forKernel()
	kernelOptions.Shared = true
	c := &Connection{}
	var err error
	if c.nodes, err = shm.NewFile("atoms-nodes"); err == nil {
		c.cells, err = shm.NewFile("atoms-node-data")
	}
	if err != nil {
		err = atom.Errorf(atom.Config, "there is no shared memory for the mount: %w; mounting needs Linux", err)
	} else {
		c.conn, err = fuseconn.Mount(dir, kernelOptions)
	}
	if err != nil {
		_, _ = c.nodes.Close(), c.cells.Close()
		return nil, err
	}
	return c, nil
}

func (c *Connection) isConnected() bool { return c != nil && c.nodes != nil }

// Files returns what a server must inherit.
func (c *Connection) Files() []*os.File {
	if !c.isConnected() {
		return nil
	}
	return append([]*os.File{c.nodes, c.cells}, c.conn.Files()...)
}

// Inherit is the other side of Files.
func Inherit(files [ConnectionFiles]*os.File) *Connection {
	return &Connection{nodes: files[0], cells: files[1], conn: fuseconn.Inherit([fuseconn.FileCount]*os.File(files[2:]))}
}

// Takeover says how a server comes to its turn.
type Takeover struct {
	// AfterCrash counts against the requests that are unanswered, so that one which kills each server ends with EIO.
	AfterCrash bool
	// Prepared gets the Server before any request reaches the source, so that no call to Changed or Removing is missed.
	Prepared func(*Server)
	Logger   *slog.Logger // nil: silent
	// Secret, if set, is the value of the root's SecretAttribute. Whoever knows it has shown that they can read the mount.
	Secret string
	// KeepAll has the Keeper keep every version that the kernel holds, and not only the mutable ones.
	// It then needs no call to Removing, which other processes that share its files could not make.
	KeepAll bool
}

// SecretAttribute is an extended attribute that is not listed.
const SecretAttribute = xattrPrefix + "secret"

// Serve answers the kernel until this process exits. The previous server's process must have exited.
// Once Sync has returned, the kernel relies on nothing that source has not confirmed.
func (c *Connection) Serve(source Keeper, takeover Takeover) (*Server, error) {
	if source == nil {
		return nil, errNoSource
	}
	if !c.isConnected() {
		return nil, errNotConnected
	}
	fs, err := newFilesystem(c.conn, c.nodes, c.cells, source, takeover.Logger)
	if err != nil {
		return nil, err
	}
	fs.keeper, fs.keepAll, fs.secret = source, takeover.KeepAll, takeover.Secret
	server, inherited := &Server{fs}, fs.nodes.IDs()
	if takeover.Prepared != nil {
		takeover.Prepared(server)
	}
	fs.notifications.add(func() { fs.takeOver(inherited) })
	fs.kernel.Start(takeover.AfterCrash)
	return server, nil
}

// Abandon is for the holder, when the last server has exited. Every call on the mount then fails with ENOTCONN.
func (c *Connection) Abandon() error {
	if !c.isConnected() {
		return errNotConnected
	}
	return c.conn.RefuseAll()
}

// Close lets go of this process's files. It does not unmount.
func (c *Connection) Close() error {
	if !c.isConnected() {
		return nil
	}
	_, _ = c.nodes.Close(), c.cells.Close() // neither holds anything to write back
	return c.conn.Close()
}
