package fuseconn

import (
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/internal/kernel/shm"
)

const slotsPerChunk = 16

// slot holds one request from the moment that the kernel hands it over until its reply has been written.
// It is three pages long, because the kernel wants a buffer of 8 KiB, but nearly every request fits in the first.
type slot struct {
	strikes   uint32 // see maxStrikes
	postponed uint32 // 1 while a server has put off its answer; see Session.retry
	request   [3*4096 - 8]byte
}

func (s *slot) header() *fuse.InHeader { return (*fuse.InHeader)(unsafe.Pointer(&s.request)) }

func (s *slot) bytes() []byte { return s.request[:s.header().Length] }

func (s *slot) occupied() bool { return s.header().Length != 0 }

// vacate also brings the slot's first page into memory. The kernel fails a request with EIO if it has to
// fault a page in for a process that is being killed.
func (s *slot) vacate() {
	atomic.StoreUint32(&s.header().Length, 0)
	s.strikes, s.postponed = 0, 0
}

// journal is the requests that are unanswered. Its first slot holds INIT for good.
type journal struct {
	mu    sync.Mutex
	slots *shm.Array[slot]
	free  []*slot // the last is taken first, so that few slots are ever touched
}

func openJournal(file *os.File) (*journal, error) {
	slots, err := shm.Open[slot](file, slotsPerChunk)
	if err != nil {
		return nil, err
	}
	j := &journal{slots: slots}
	j.findFree(0)
	return j, nil
}

func (j *journal) findFree(from int) {
	for i := j.slots.Len() - 1; i >= from; i-- {
		if s := j.slots.At(i); !s.occupied() {
			j.free = append(j.free, s)
		}
	}
}

// occupied returns INIT, and the requests that an earlier server left.
func (j *journal) occupied() (init *slot, left []*slot) {
	for i := 1; i < j.slots.Len(); i++ {
		if s := j.slots.At(i); s.occupied() {
			left = append(left, s)
		}
	}
	return j.slots.At(0), left
}

func (j *journal) take() (*slot, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.free) == 0 {
		known := j.slots.Len()
		if err := j.slots.Grow(); err != nil {
			return nil, err
		}
		j.findFree(known)
	}
	s := j.free[len(j.free)-1]
	j.free = j.free[:len(j.free)-1]
	s.vacate()
	return s, nil
}

func (j *journal) release(s *slot) {
	s.vacate()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.free = append(j.free, s)
}
