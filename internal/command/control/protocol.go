// Package control gets a command to whoever has the root's store: the mount's server, or else this process.
//
// A mount's control socket has a random abstract name, which is also the mount's source in the mount
// table. So it is found from the root alone, leaves no file, and cannot be taken in advance.
// A client sends one ops.Request as JSON, and reads Messages until one has the report.
package control

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net"
	"path/filepath"
	"strings"

	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/ops"
)

// OpenRoot asks a server for a descriptor of the folder beneath its mount, in place of Messages. Guests may not.
const OpenRoot ops.Op = "open-root"

// Message is a line from the server: progress, or at last the report.
type Message struct {
	ops.Progress
	Report *ops.Report `json:"report,omitempty"`
}

// Address is that of the control socket of the mount called name.
func Address(name string) *net.UnixAddr { return &net.UnixAddr{Net: "unix", Name: "@" + name} }

// NewName returns a name for a mount, which nobody can guess.
func NewName() string { return "atoms-" + strings.ToLower(rand.Text()[:16]) }

// LogPath is where a mount of root logs, or empty without a home. It is outside the root, which the mount hides.
func LogPath(root string) string {
	home, err := config.Home()
	if err != nil {
		return ""
	}
	return filepath.Join(home, ".atoms", "log", fmt.Sprintf("mount-%.4x.log", sha256.Sum256([]byte(root))))
}
