package fuseconn

import (
	"bytes"
	"encoding/binary"
	"errors"
	"log/slog"
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// A request gets a strike for each server that dies while working on it, and more if its own handler panicked.
// At maxStrikes it gets EIO, since it is probably the cause: that is after 3 panics, or 8 deaths of any kind.
const (
	maxStrikes   = 8
	panicStrikes = 2

	promptStrikes = 4 // from this many on, a request is tried again only after a pause
	firstPause    = 100 * time.Millisecond
)

// interruptPause delays the answer to an INTERRUPT whose request is not being handled, or has been interrupted before.
// That answer is EAGAIN, on which the kernel sends the INTERRUPT again at once.
const interruptPause = 10 * time.Millisecond

// Operations of the FUSE protocol, which go-fuse does not export.
const (
	opLookup      = 1
	opForget      = 2
	opRead        = 15
	opGetXAttr    = 22
	opListXAttr   = 23
	opReadDir     = 28
	opInterrupt   = 36
	opBatchForget = 42
)

const (
	outHeaderSize = int(unsafe.Sizeof(fuse.OutHeader{}))
	smallReply    = 16 << 10
)

// Session is one process's turn at serving a connection. Sessions must not overlap.
type Session struct {
	conn     *Conn
	logger   *slog.Logger
	protocol *fuse.ProtocolServer
	kernel   fuse.InitIn
	left     []*slot       // by the previous session
	refusal  syscall.Errno // if not 0, the answer to everything

	readers atomic.Int32 // goroutines that are waiting for a request, or about to
	buffers [32]sync.Pool
	done    chan struct{}
	end     func()
}

// NewSession prepares to serve fs. The previous session's process must have exited.
func (c *Conn) NewSession(fs fuse.RawFileSystem, logger *slog.Logger) (s *Session, err error) {
	if c.journal == nil {
		if c.journal, err = openJournal(c.journalFile); err != nil {
			return nil, err
		}
	}
	init, left := c.journal.occupied()
	s = &Session{conn: c, logger: logger, left: left, done: make(chan struct{})}
	s.kernel = *(*fuse.InitIn)(unsafe.Pointer(init.header()))
	s.end = sync.OnceFunc(func() { close(s.done) })
	s.protocol, _, err = newProtocol(fs, init, logger)
	return s, err
}

// Start answers what the previous session left, and then the kernel, until the connection ends. It does not block.
func (s *Session) Start(afterCrash bool) {
	for _, request := range s.left {
		if afterCrash && request.postponed == 0 {
			request.strikes++
		}
	}
	for _, request := range s.left {
		go s.retry(request)
	}
	s.readers.Add(1)
	go s.read()
}

// retry answers a request that an earlier server left. One with several strikes waits first, longer each time.
// If this server dies during that pause, the request is not the cause, and gets no strike.
func (s *Session) retry(request *slot) {
	if request.strikes >= promptStrikes && request.strikes < maxStrikes {
		atomic.StoreUint32(&request.postponed, 1)
		time.Sleep(firstPause << (request.strikes - promptStrikes))
	}
	atomic.StoreUint32(&request.postponed, 0)
	s.answer(request)
}

// Done is closed when the mount is gone and its last user has left, or the connection was aborted.
func (s *Session) Done() <-chan struct{} { return s.done }

// Supports reports whether the kernel offered a capability.
func (s *Session) Supports(capability uint64) bool { return s.kernel.Flags64()&capability != 0 }

// read answers each request in the goroutine that read it, which is twice as fast as passing it on.
// It sees to it that another goroutine is reading meanwhile.
func (s *Session) read() {
	maxReaders := int32(min(max(runtime.GOMAXPROCS(0), 2), 16))
	for {
		request, err := s.conn.journal.take()
		if err != nil {
			panic(err) // there is no memory left
		}
		if err := readRequest(s.conn.device, request); errors.Is(err, syscall.ENOENT) {
			s.conn.journal.release(request) // the caller was interrupted just then
			continue
		} else if err != nil {
			s.end()
			return
		}
		// The kernel can send FORGET without limit, so that must not start goroutines.
		if isForget(request) {
			s.answer(request)
			continue
		}
		if s.readers.Add(-1) == 0 {
			s.readers.Add(1)
			go s.read()
		}
		s.answer(request)
		if !s.rejoin(maxReaders) {
			return
		}
	}
}

func (s *Session) rejoin(maxReaders int32) bool {
	for {
		count := s.readers.Load()
		if count > maxReaders {
			return false
		}
		if s.readers.CompareAndSwap(count, count+1) {
			return true
		}
	}
}

func isForget(request *slot) bool {
	return request.header().Opcode == opForget || request.header().Opcode == opBatchForget
}

// answer may run twice for a request, if a server dies just after its reply. The kernel ignores the second reply.
func (s *Session) answer(request *slot) {
	if isForget(request) {
		// Carried out twice, a FORGET would free a node that is in use. So it leaves the journal first.
		message := bytes.Clone(request.bytes())
		s.conn.journal.release(request)
		s.protocol.HandleRequest([][]byte{message}, nil)
		return
	}
	class := bits.Len32(max(replySize(request), smallReply) - 1)
	buffer, pooled := s.buffers[class].Get().(*[]byte)
	if !pooled {
		buffer = new(make([]byte, outHeaderSize+1<<class))
	}
	if reply := s.handle(request, *buffer); len(reply) > 0 {
		if request.header().Opcode == opInterrupt {
			time.Sleep(interruptPause)
		}
		_ = write(s.conn.device, reply) // this fails only if nobody is waiting for the reply
	}
	s.buffers[class].Put(buffer)
	s.conn.journal.release(request)
}

func (s *Session) handle(request *slot, buffer []byte) (reply []byte) {
	header := request.header()
	if s.refusal != 0 {
		return encode(-int32(s.refusal), header.Unique, nil)
	}
	if request.strikes >= maxStrikes {
		s.logger.Error("a request is refused, because servers kept dying before they answered it",
			"operation", header.Opcode, "uid", CallerUID(header), "pid", header.Pid)
		return encode(-int32(syscall.EIO), header.Unique, nil)
	}
	if isPollHack(request) {
		return encode(-int32(syscall.ENOENT), header.Unique, nil)
	}
	returned := false
	defer func() {
		if !returned {
			request.strikes += panicStrikes
		}
	}()
	size, status := s.protocol.HandleRequest([][]byte{request.bytes()}, [][]byte{buffer})
	returned = true
	if !status.Ok() {
		return encode(-int32(status), header.Unique, nil)
	}
	return buffer[:size]
}

// isPollHack reports whether a request looks up the file that go-fuse makes up, for a mounting step that we do not take.
func isPollHack(request *slot) bool {
	header := request.header()
	return header.Opcode == opLookup && header.NodeId == fuse.FUSE_ROOT_ID &&
		string(request.bytes()[unsafe.Sizeof(*header):]) == ".go-fuse-epoll-hack\x00"
}

// replySize is the size of the payload that a request asks for, if it names one.
func replySize(request *slot) uint32 {
	switch header := request.header(); header.Opcode {
	case opRead, opReadDir:
		return (*fuse.ReadIn)(unsafe.Pointer(header)).Size
	case opGetXAttr, opListXAttr:
		return (*fuse.GetXAttrIn)(unsafe.Pointer(header)).Size
	}
	return 0
}

// encode makes a message for the kernel: a reply to the request called unique, or with 0 a notification.
func encode(code int32, unique uint64, body []byte) []byte {
	message := binary.NativeEndian.AppendUint32(make([]byte, 0, outHeaderSize+len(body)), uint32(outHeaderSize+len(body)))
	message = binary.NativeEndian.AppendUint32(message, uint32(code))
	return append(binary.NativeEndian.AppendUint64(message, unique), body...)
}
