package fusefs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// capNoOpendir is Linux's FUSE_NO_OPENDIR_SUPPORT, which go-fuse does not define on macOS.
const capNoOpendir = 1 << 24

func (fs *filesystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if in.Flags&syscall.O_ACCMODE != syscall.O_RDONLY {
		return fuse.EROFS
	}
	return fs.declineOpen(fuse.CAP_NO_OPEN_SUPPORT, fuse.FOPEN_KEEP_CACHE, out)
}

func (fs *filesystem) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.declineOpen(capNoOpendir, fuse.FOPEN_KEEP_CACHE|fuse.FOPEN_CACHE_DIR, out)
}

// A kernel with the capability takes ENOSYS as leave to open without asking from then on.
func (fs *filesystem) declineOpen(capability uint64, flags uint32, out *fuse.OpenOut) fuse.Status {
	fs.requests.Add(1)
	if fs.server.KernelSettings().Flags64()&capability != 0 {
		return fuse.ENOSYS
	}
	out.OpenFlags = flags
	return fuse.OK
}

func (fs *filesystem) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status {
	fs.requests.Add(1)
	return fuse.ENOSYS
}

func (fs *filesystem) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	n := fs.node(in.NodeId)
	if n == nil || n.level != fileLevel {
		return nil, statusStale
	}
	fs.mu.Lock()
	l, file := n.lease, n.lease.Files()[n.file]
	l.users++
	fs.mu.Unlock()
	defer fs.endUse(l)
	ctx := newWaiter(cancel, in.Pid, 0)
	defer ctx.stop()
	size, err := l.ReadAt(ctx, file, buf, int64(in.Offset))
	if err != nil {
		return nil, errno(err)
	}
	return fuse.ReadResultData(buf[:size]), fuse.OK
}
