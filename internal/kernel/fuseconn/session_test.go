//go:build linux

package fuseconn

import (
	"log/slog"
	"math"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

const opInit, opStatFS = 26, 17

// connectedToFake returns a connection that has been through INIT, and the other end of its device.
func connectedToFake(t *testing.T) (conn *Conn, kernel *os.File) {
	device, kernel, err := socketPair()
	Check(t, err)
	conn = &Conn{device: device, journal: Must(openJournal(nil))}
	init := Must(conn.journal.take())
	*init.header() = fuse.InHeader{Length: 104, Opcode: opInit, Unique: 2}
	native.PutUint32(init.request[40:], 7)
	native.PutUint32(init.request[44:], 31)
	return conn, kernel
}

func TestOnlyACrashDuringItsOwnTurnCountsAgainstARequest(t *testing.T) {
	for name, c := range map[string]struct {
		afterCrash bool
		postponed  uint32
		refused    bool
	}{
		"a crash":                {afterCrash: true, refused: true},
		"a crash during a pause": {afterCrash: true, postponed: 1},
		"a handover":             {},
	} {
		conn, kernel := connectedToFake(t)
		left := Must(conn.journal.take())
		*left.header() = fuse.InHeader{Length: 40, Opcode: opStatFS, Unique: 4, NodeId: 1}
		left.strikes, left.postponed = maxStrikes-1, c.postponed

		fs := &countingFS{RawFileSystem: fuse.NewDefaultRawFileSystem()}
		session := Must(conn.NewSession(fs, slog.New(slog.DiscardHandler)))
		session.Start(c.afterCrash)
		Equal(t, name+": refused", replyCode(kernel) != 0, c.refused)
		Equal(t, name+": handled", fs.calls.Load() == 1, !c.refused)
		_, _ = conn.device.Close(), kernel.Close()
		<-session.Done()
	}
}

func TestTheKernelIsNotAskedAtOnceToRepeatAnInterrupt(t *testing.T) {
	conn, kernel := connectedToFake(t)
	defer kernel.Close()
	defer conn.device.Close()
	session := Must(conn.NewSession(fuse.NewDefaultRawFileSystem(), slog.New(slog.DiscardHandler)))
	interrupt := Must(conn.journal.take())
	*interrupt.header() = fuse.InHeader{Length: 48, Opcode: opInterrupt, Unique: 5}
	started := time.Now()
	session.answer(interrupt)
	Equal(t, "reply", replyCode(kernel), -int32(syscall.EAGAIN))
	Equal(t, "paused", time.Since(started) >= interruptPause, true)
}

func TestNoStackingLevelIsSpentOnPassthrough(t *testing.T) {
	conn, kernel := connectedToFake(t)
	defer kernel.Close()
	defer conn.device.Close()
	init, _ := conn.journal.occupied()
	offer := (*fuse.InitIn)(unsafe.Pointer(init.header()))
	offer.Minor, offer.Flags, offer.Flags2 = 40, math.MaxUint32, math.MaxUint32
	_, reply, err := newProtocol(fuse.NewDefaultRawFileSystem(), init, slog.New(slog.DiscardHandler))
	Check(t, err)
	Equal(t, "passthrough", (*fuse.InitOut)(unsafe.Pointer(&reply[outHeaderSize])).Flags64()&fuse.CAP_PASSTHROUGH, 0)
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
