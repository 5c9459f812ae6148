// Package mount is the life of a mount.
//
// A supervisor mounts, and holds all that must outlive a server: the kernel's connection with the table of its nodes,
// the control socket, the metrics port and the old files that are still being read. A server reads the config, opens
// the store, and answers the kernel and the sockets. When it dies, the supervisor starts the next, and callers wait.
// In the foreground `atoms mount` is the supervisor; otherwise it starts one and waits until that reports ready.
//
// A server starts in two steps. It prepares, which is where a bad config or binary fails, and then waits for the order
// to serve. So a reload prepares the new server while the old one is at work, and ends the old one only after that.
package mount

import (
	"encoding/json"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/command/ops"
)

// The hidden commands by which the program starts itself. Neither may be "serve",
// which an old binary that is put in this one's place would take for an order to mount.
const (
	SuperviseCommand = "supervise"
	ServerCommand    = "server"
)

// A supervisor runs on through upgrades, so it may be older than its servers. Fields may be added to the types in this
// file. Any other change to them, or to the descriptors, needs a new protocolVersion.
const protocolVersion = 1

// handoverVersion is what a supervisor and a server must agree on.
type handoverVersion struct{ Protocol, Connection int }

var ownVersion = handoverVersion{protocolVersion, fusefs.HandoverVersion}

// Descriptors that a child inherits. A supervisor gets the first two.
const (
	eventsFD = 3 + iota
	programFD
	listenerFD
	metricsFD
	rootFD
	firstConnectionFD
)

// Spec is what to mount, and how. A child reads it from its standard input.
type Spec struct {
	Root         string
	ConfigFile   string
	ConfigDigest atom.Digest
	AllowOther   bool
	NoExec       bool
	Browse       bool
	Offline      bool
	Metrics      string
	LockFile     string
	Pins         ops.Pins `json:"-"` // They reach a child in Loaded.
	Log          LogOptions

	// The rest is set within this package, except for the Name that ServePrivate needs.
	Program  string // where a reload looks for the binary
	Version  handoverVersion
	Name     string
	Restarts int
	Reloads  int
	Loaded   json.RawMessage `json:",omitempty"` // the first inputs, or the last server's event.Loaded
	Reload   *reloadRequest  // set for a server that is to read everything anew
	Outcomes []reloadOutcome // of the latest reloads
}

// Started is how a start went.
type Started struct {
	Mount    ops.Mount
	Already  bool // the root was mounted before
	Warnings []string
	Failure  *atom.Error
}

func failed(err error) Started { return Started{Failure: atom.AsError(err)} }

// event is a line from a child to its parent.
type event struct {
	// Loaded means that a server is prepared. It is what later servers must not read again until a reload,
	// and is opaque to the supervisor.
	Loaded  json.RawMessage `json:",omitempty"`
	Started *Started
	Reload  *reloadRequest
	Aborted bool // the kernel has ended the connection, but the mount is still there
}

// order is a line from the supervisor to a server. The end of its input tells a server to unmount.
type order struct {
	Serve      bool
	AfterCrash bool
	HandOver   bool // exit, and leave the mount to the next server
	Outcome    *reloadOutcome
}

// reloadRequest has a ticket because its client is cut off by the handover, and then asks the new server.
type reloadRequest struct {
	Ticket string
	Env    map[string]string
}

type reloadOutcome struct {
	Ticket  string
	Failure *atom.Error
}
