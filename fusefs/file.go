package fusefs

import (
	"context"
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

// declineOpen answers ENOSYS if the kernel has the capability. From then on it opens without asking.
func (fs *filesystem) declineOpen(capability uint64, flags uint32, out *fuse.OpenOut) fuse.Status {
	fs.requests.Add(1)
	if fs.kernel.Supports(capability) {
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
	fs.requests.Add(1)
	fs.mu.Lock()
	n := fs.nodes.Get(in.NodeId)
	if n == nil || n.Kind != fileKind {
		fs.mu.Unlock()
		return nil, statusStale
	}
	folder, index := fs.atomFolder(n), n.Position()
	fs.nodes.Ref(folder)
	v := fs.version(folder)
	file, opened := v.Files[index], v.opened.use()
	fs.mu.Unlock()
	defer fs.unref(folder)
	defer opened.end()

	ctx := newWaitContext(cancel, in.Pid, 0)
	defer ctx.stop()
	var size int
	var err error
	if opened != nil {
		size, err = opened.value.ReadAt(ctx, file, buf, int64(in.Offset))
	}
	if fs.keeper != nil && (opened == nil || err != nil) {
		size, err = fs.readKept(ctx, folder, index, buf, int64(in.Offset))
	}
	if err != nil {
		return nil, errno(err)
	}
	return fuse.ReadResultData(buf[:size]), fuse.OK
}

// readKept reads a file whose atom is not open, or has lost it. It takes fs.mu itself.
func (fs *filesystem) readKept(ctx context.Context, folder *node, index int, p []byte, offset int64) (int, error) {
	fs.mu.Lock()
	v := fs.version(folder)
	if v.reopened == nil {
		v.reopened = newShared(fs.keeper.Reopen(v.Version))
	}
	file, reader := v.Files[index], v.reopened.use()
	fs.mu.Unlock()
	defer reader.end()
	return reader.value.ReadAt(ctx, file, p, offset)
}
