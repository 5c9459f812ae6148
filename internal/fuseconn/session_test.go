//go:build linux

package fuseconn

import (
	"log/slog"
	"os"
	"sync/atomic"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	. "github.com/atomcache/atomcache/internal/atomtest"
)

func TestOnlyACrashDuringItsOwnTurnCountsAgainstARequest(t *testing.T) {
	const opInit, opStatFS = 26, 17
	for name, c := range map[string]struct {
		afterCrash bool
		postponed  uint32
		refused    bool
	}{
		"a crash":                {afterCrash: true, refused: true},
		"a crash during a pause": {afterCrash: true, postponed: 1},
		"a handover":             {},
	} {
		device, kernel, err := socketPair()
		Check(t, err)
		conn := &Conn{device: device, journal: Must(openJournal(nil))}
		init, left := Must(conn.journal.take()), Must(conn.journal.take())
		*init.header() = fuse.InHeader{Length: 104, Opcode: opInit, Unique: 2}
		native.PutUint32(init.request[40:], 7)
		native.PutUint32(init.request[44:], 31)
		*left.header() = fuse.InHeader{Length: 40, Opcode: opStatFS, Unique: 4, NodeId: 1}
		left.strikes, left.postponed = maxStrikes-1, c.postponed

		fs := &countingFS{RawFileSystem: fuse.NewDefaultRawFileSystem()}
		session := Must(conn.NewSession(fs, slog.New(slog.DiscardHandler)))
		session.Start(c.afterCrash)
		Equal(t, name+": refused", replyCode(kernel) != 0, c.refused)
		Equal(t, name+": handled", fs.calls.Load() == 1, !c.refused)
		_, _ = device.Close(), kernel.Close()
		<-session.Done()
	}
}

type countingFS struct {
	fuse.RawFileSystem
	calls atomic.Int64
}

func (fs *countingFS) StatFs(<-chan struct{}, *fuse.InHeader, *fuse.StatfsOut) fuse.Status {
	fs.calls.Add(1)
	return fuse.OK
}

func replyCode(kernel *os.File) int32 {
	reply := make([]byte, smallReply)
	Must(kernel.Read(reply))
	return int32(native.Uint32(reply[4:]))
}
