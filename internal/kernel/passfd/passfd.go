// Package passfd passes open files to another process, over a Unix socket.
package passfd

import (
	"errors"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// Send writes one byte, a newline, that carries the files. There may be none.
func Send(conn *net.UnixConn, files ...*os.File) error {
	var rights []byte
	if len(files) > 0 {
		fds := make([]int, len(files))
		for i, file := range files {
			fds[i] = int(file.Fd())
		}
		rights = unix.UnixRights(fds...)
	}
	_, _, err := conn.WriteMsgUnix([]byte("\n"), rights, nil)
	return err
}

// Receive reads one byte, and returns the files that it carries. It returns none if the read fails.
func Receive(conn *net.UnixConn, most int) (files []*os.File) {
	rights := make([]byte, unix.CmsgSpace(4*most))
	_, size, _, _, _ := conn.ReadMsgUnix(make([]byte, 1), rights)
	if messages, _ := unix.ParseSocketControlMessage(rights[:max(size, 0)]); len(messages) == 1 {
		fds, _ := unix.ParseUnixRights(&messages[0])
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "received"))
		}
	}
	return files
}

// Conn returns a connection on the same socket. It closes socket.
func Conn(socket *os.File) (*net.UnixConn, error) {
	defer socket.Close()
	conn, err := net.FileConn(socket)
	if unixConn, ok := conn.(*net.UnixConn); ok {
		return unixConn, nil
	}
	return nil, errors.Join(err, unix.ENOTSOCK)
}
