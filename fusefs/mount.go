package fusefs

import (
	"cmp"
	"errors"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/mounttable"
)

// Type is the filesystem type in the mount table.
const Type = mounttable.Type

const (
	rootPath = "."
	maxRead  = 512 << 10
)

// Options are those of one mount.
type Options struct {
	Name       string // the source in the mount table; "atoms" if empty
	AllowOther bool
	Replace    bool         // take the place of the mount that is at dir, whose server has died
	Logger     *slog.Logger // nil: silent
}

// Server serves one mount.
type Server struct {
	fs   *filesystem
	done chan struct{}
}

// Mount mounts source at dir, and serves it until it is unmounted. Root needs
// no helper; other users need fusermount3. Its error names the remedy.
func Mount(dir string, source Source, options Options) (*Server, error) {
	if err := checkMachine(options); err != nil {
		return nil, err
	}
	logger := cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	fs := &filesystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), source: source,
		owner: fuse.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())},
		nodes: map[uint64]*node{}, byKey: map[key]*node{}, echoes: map[echo]fuse.Status{},
		hollow: hollowNodes{byUser: map[uint32]int{}},
	}
	fs.add(keyOf(rootPath), rootLevel, &folder{path: rootPath}) // the first node gets fuse.FUSE_ROOT_ID
	var err error
	fs.server, err = fs.attach(dir, options.Replace, &fuse.MountOptions{
		Name: strings.TrimPrefix(Type, "fuse."), FsName: cmp.Or(options.Name, "atoms"), AllowOther: options.AllowOther,
		Options:           []string{"ro", "nosuid", "nodev", "default_permissions"},
		DirectMountStrict: os.Geteuid() == 0, DirectMountFlags: readOnlyFlag,
		MaxWrite:                 maxRead,
		MaxBackground:            64,
		DisableReadDirPlus:       true, // it would look up, and so fetch, every name that is listed
		ExplicitDataCacheControl: true, // a new mtime must not cost a file its pages
		DisableSplice:            true, // bytes are verified in memory first
		Logger:                   slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
		PanicHandler:             func(cause any) fuse.Status { panic(cause) }, // fs.mu may be held; a restart is safer
	})
	if errors.Is(err, syscall.EPERM) {
		return nil, setupError("mounting is not permitted; in a container, add --cap-add SYS_ADMIN --device /dev/fuse")
	} else if err != nil {
		return nil, atom.Errorf(atom.Config, "%s cannot be mounted: %s; you must own the folder and be able to write to it",
			dir, strings.TrimSpace(err.Error()))
	}
	// go-fuse's WaitMount is left out: it opens a file in the mount, and a process killed just then would never exit.
	s := &Server{fs: fs, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		fs.server.Serve()
	}()
	return s, nil
}

// attach leaves no moment without a mount at dir, where the system allows that. Else what is beneath shows briefly.
func (fs *filesystem) attach(dir string, replace bool, options *fuse.MountOptions) (*fuse.Server, error) {
	if replace {
		device, unsupported := mountBeneath(dir, options)
		if err := Detach(dir); err != nil {
			return nil, err
		}
		if unsupported == nil {
			dir, options.DirectMountStrict = "/dev/fd/"+strconv.Itoa(device), false // go-fuse's name for a mount already made
		}
	}
	return fuse.NewServer(fs, dir, options)
}

// Done is closed when the mount is gone and its last user has left, or its connection was aborted.
func (s *Server) Done() <-chan struct{} { return s.done }

// Counts returns the number of lookups, opens, reads, listings and attribute requests so far,
// and the number of nodes that the kernel holds.
func (s *Server) Counts() (requests uint64, nodes int) {
	s.fs.mu.Lock()
	defer s.fs.mu.Unlock()
	return s.fs.requests.Load(), len(s.fs.nodes)
}

// Detach takes the mount at dir out of the tree, even if it is busy or its server is dead.
// Those who are using it go on until the server exits.
func Detach(dir string) error { return mounttable.Detach(dir) }
