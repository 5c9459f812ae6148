package fuseconn

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"os"
	"syscall"
)

// Notifications of the FUSE protocol.
const (
	notifyInode = 2
	notifyEntry = 3
	notifyPrune = 9

	expireOnly      = 1 // a flag of notifyEntry
	expireOnlySince = 38
)

// barrierSize tells a barrier on the relay from a notification, which is longer.
const barrierSize = 8

var native = binary.NativeEndian

// InvalidateAttributes has the kernel ask for a node's attributes again. It reports whether the kernel has the node.
func (s *Session) InvalidateAttributes(node uint64) (held bool) {
	return !errors.Is(s.invalidate(node, -1), syscall.ENOENT)
}

// InvalidateListing has the kernel drop a folder's attributes and its listing.
func (s *Session) InvalidateListing(node uint64) { _ = s.invalidate(node, 0) } // the kernel may have forgotten it

func (s *Session) invalidate(node uint64, offset int64) error {
	body := native.AppendUint64(native.AppendUint64(nil, node), uint64(offset))
	return write(s.conn.device, encode(notifyInode, 0, native.AppendUint64(body, 0)))
}

// Prune has the kernel forget those of the nodes that nobody uses. It reports false before Linux 6.18.
func (s *Session) Prune(nodes []uint64) bool {
	body := append(native.AppendUint32(nil, uint32(len(nodes))), make([]byte, 12)...)
	for _, node := range nodes {
		body = native.AppendUint64(body, node)
	}
	return write(s.conn.device, encode(notifyPrune, 0, body)) == nil
}

// DropName has the kernel remove a name from a folder. If the name is that of a working directory, getcwd fails there.
// It takes effect some time before the next Flush returns. A request's handler must not call it.
func (s *Session) DropName(parent uint64, name string) { s.notifyEntry(parent, name, 0) }

// ExpireName is like DropName, but the kernel keeps the name if its next lookup gives the same node.
// Unless CanExpire, it is DropName.
func (s *Session) ExpireName(parent uint64, name string) {
	if s.CanExpire() {
		s.notifyEntry(parent, name, expireOnly)
	} else {
		s.DropName(parent, name)
	}
}

// CanExpire is true from Linux 6.2 on.
func (s *Session) CanExpire() bool { return s.kernel.Minor >= expireOnlySince }

func (s *Session) notifyEntry(parent uint64, name string, flags uint32) {
	body := native.AppendUint32(native.AppendUint32(native.AppendUint64(nil, parent), uint32(len(name))), flags)
	_, _ = s.conn.relay.Write(encode(notifyEntry, 0, append(body, name+"\x00"...))) // without its holder, the mount is ending
}

// Flush waits until the kernel has acted on every DropName and ExpireName so far. Calls must not overlap.
func (s *Session) Flush() {
	sent, answer := make([]byte, barrierSize), make([]byte, barrierSize)
	_, _ = rand.Read(sent) // never fails
	_, err := s.conn.relay.Write(sent)
	for err == nil && !bytes.Equal(answer, sent) { // another answer was meant for an earlier server
		_, err = s.conn.relay.Read(answer)
	}
}

// relayNotifications runs in the holder, and passes the servers' notifications about names on to the kernel.
//
// The kernel locks the folder for them, and so may wait, beyond the reach of SIGKILL, for the reply to a lookup there.
// A server that was killed in that wait could not exit until the next had replied, and the next waits for that exit.
func relayNotifications(servers, device *os.File) {
	defer servers.Close()
	for buffer := make([]byte, 4096); ; {
		size, err := servers.Read(buffer)
		if err != nil {
			return
		}
		if size == barrierSize {
			_, _ = servers.Write(buffer[:size]) // the next Read fails too
		} else {
			_ = write(device, buffer[:size]) // the kernel may have forgotten the name
		}
	}
}
