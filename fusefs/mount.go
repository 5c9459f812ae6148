package fusefs

import (
	"cmp"
	"log/slog"
	"os"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/kernel/fuseconn"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/kernel/nodetable"
)

// Type is the filesystem type in the mount table.
const Type = mounttable.Type

// Options are those of one mount.
type Options struct {
	Name       string // the source in the mount table; "atoms" if empty
	AllowOther bool
	Replace    bool         // take the place of the mount that is at dir, whose server has died
	Logger     *slog.Logger // nil: silent
	NoExec     bool         // no file in the mount can be run
	// AllowIDMap lets root's mount be bound with an ID mapping, from Linux 6.12 on. It slows each lookup of an atom.
	AllowIDMap bool
}

func (o Options) forKernel() fuseconn.Options {
	return fuseconn.Options{
		Name: cmp.Or(o.Name, "atoms"), AllowOther: o.AllowOther, AllowIDMap: o.AllowIDMap, NoExec: o.NoExec, Replace: o.Replace,
	}
}

// Server serves one mount. The zero Server serves nothing, and is done.
type Server struct{ fs *filesystem }

// Mount mounts source at dir, and serves it until it is unmounted. Root needs
// no helper; other users need fusermount3. Its error names the remedy.
func Mount(dir string, source Source, options Options) (*Server, error) {
	if source == nil {
		return nil, errNoSource
	}
	conn, err := fuseconn.Mount(dir, options.forKernel())
	if err != nil {
		return nil, err
	}
	fs, err := newFilesystem(conn, nil, nil, source, options.Logger)
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	fs.kernel.Start(false)
	go func() {
		<-fs.kernel.Done()
		_ = conn.Close()
	}()
	return &Server{fs}, nil
}

var errNoSource = atom.Errorf(atom.Usage, "a mount needs a Source")

func newFilesystem(conn *fuseconn.Conn, nodes, cells *os.File, source Source, logger *slog.Logger) (*filesystem, error) {
	fs := &filesystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		source:        source,
		owner:         fuse.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())},
		versions:      versionCache{byNode: map[uint64]*version{}},
		listings:      map[uint64]*listing{},
		empty:         emptyNodes{madeBy: map[uint64]uint32{}, perUser: map[uint32]int{}},
		aliases:       aliases{nodes: map[uint64]atom.Alias{}, slow: map[atom.Alias]bool{}},
	}
	fs.resolver, _ = source.(Resolver)
	var err error
	if fs.nodes, err = nodetable.Open(nodes, cells, fs.freeing); err != nil {
		return nil, err
	}
	if fs.nodes.Len() == 0 {
		// The first node gets the ID that the kernel has for the root.
		root := node{Key: keyOf(rootPath), Kind: rootKind, Lookups: 1, Modified: time.Now().UnixNano()}
		fs.nodes.Add(root, nil, 0, []byte(rootPath))
	}
	fs.kernel, err = conn.NewSession(fs, cmp.Or(logger, slog.New(slog.DiscardHandler)))
	return fs, err
}

func (s *Server) filesystem() *filesystem {
	if s == nil {
		return nil
	}
	return s.fs
}

// Done is closed when the mount is gone and its last user has left, or its connection was aborted.
func (s *Server) Done() <-chan struct{} {
	if fs := s.filesystem(); fs != nil {
		return fs.kernel.Done()
	}
	done := make(chan struct{})
	close(done)
	return done
}

// Counts returns the number of lookups, opens, reads, listings and attribute requests so far,
// and the number of nodes that the kernel holds.
func (s *Server) Counts() (requests uint64, nodes int) {
	fs := s.filesystem()
	if fs == nil {
		return 0, 0
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.requests.Load(), fs.nodes.Len()
}

// Detach takes the mount at dir out of the tree, even if it is busy or its server is dead.
// Those who are using it go on until the server exits.
func Detach(dir string) error { return mounttable.Detach(dir) }
