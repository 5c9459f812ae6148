//go:build linux

package fusefs_test

import (
	"bufio"
	"context"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestAPlainSourceIsServedInThisProcess(t *testing.T) {
	dir := mountPoint(t)
	server := Must(fusefs.Mount(dir, fakeSource{}, fusefs.Options{}))
	Equal(t, "read", sh("cat "+dir+"/cat/kind/one@1.0.0/a.txt"), "one")
	Contains(t, sh("ls "+dir+"/cat/kind/one@latest"), "No such file")
	_, nodes := server.Counts()
	Equal(t, "nodes", nodes, 5)
	Check(t, fusefs.Detach(dir))
	Eventually(t, "the server is done", func() bool {
		select {
		case <-server.Done():
			return true
		default:
			return false
		}
	})
}

func TestTheRootHasNoNameThatTheSourceLacks(t *testing.T) {
	dir := mountPoint(t)
	Must(fusefs.Mount(dir, fakeSource{}, fusefs.Options{}))
	Contains(t, sh("stat "+dir+"/.go-fuse-epoll-hack"), "No such file")
}

// stuckSource has atoms whose reads wait for gate, as they do during a repair. Their slugs start with "stuck".
type stuckSource struct {
	fakeSource
	gate    chan struct{}
	waiting atomic.Int64
}

type stuckAtom struct {
	fakeAtom
	source *stuckSource
}

func (s *stuckSource) Open(_ context.Context, id atom.ID, _ fusefs.Caller) (fusefs.Atom, error) {
	return stuckAtom{fakeAtom(strings.Repeat(id.Slug, 10_000)), s}, nil
}

func (a stuckAtom) ReadAt(ctx context.Context, file atom.File, p []byte, offset int64) (int, error) {
	if strings.HasPrefix(string(a.fakeAtom), "stuck") {
		a.source.waiting.Add(1)
		<-a.source.gate
	}
	return a.fakeAtom.ReadAt(ctx, file, p, offset)
}

func TestReadsThatWaitHoldUpNoOthers(t *testing.T) {
	dir, source := mountPoint(t), &stuckSource{gate: make(chan struct{})}
	Must(fusefs.Mount(dir, source, fusefs.Options{}))
	// The kernel reads the middle of a file in the background, and bounds the number of such requests.
	read := "dd bs=8k skip=1 count=1 status=none if=" + dir + "/cat/kind/"
	readers := shell("for n in $(seq 100); do " + read + "stuck$n@1.0.0/a.txt & done; wait")
	Check(t, readers.Start())
	defer func() { Check(t, readers.Wait()) }()
	defer close(source.gate)
	Eventually(t, "all are waiting at once", func() bool { return source.waiting.Load() == 100 })
	Equal(t, "another atom", sh(read+"good@1.0.0/a.txt"), strings.Repeat("good", 2048))
}

// notingKeeper passes on the ID of each version that it is to keep.
type notingKeeper struct {
	fakeKeeper
	kept chan atom.ID
}

func (k notingKeeper) Keep(v fusefs.Version, _ fusefs.StoredAtom) { k.kept <- v.ID }

func TestRemovingKeepsOnlyWhatTheKernelHolds(t *testing.T) {
	dir, keeper := mountPoint(t), notingKeeper{kept: make(chan atom.ID, 2)}
	server := Must(Must(fusefs.Connect(dir, fusefs.Options{})).Serve(keeper, fusefs.Takeover{}))
	holder := shell("exec 3<" + dir + "/cat/kind/held@1.0.0/a.txt; echo open; read _")
	input, output := Must(holder.StdinPipe()), Must(holder.StdoutPipe())
	Check(t, holder.Start())
	defer func() { _, _ = input.Close(), holder.Wait() }()
	Equal(t, "the holder", Must(bufio.NewReader(output).ReadString('\n')), "open\n")
	server.Removing(ID("cat/kind/unread@1.0.0"))
	Equal(t, "kept before it leaves", len(keeper.kept), 0)
	server.Removing(ID("cat/kind/held@1.0.0"))
	if Equal(t, "kept", len(keeper.kept), 1); !t.Failed() {
		Equal(t, "its ID", <-keeper.kept, ID("cat/kind/held@1.0.0"))
	}
}

func TestZeroValuesDoNotPanic(t *testing.T) {
	for _, server := range []*fusefs.Server{nil, {}} {
		server.Changed(atom.ID{})
		server.Removing(atom.ID{})
		server.Sync(t.Context())
		<-server.Done()
		_, nodes := server.Counts()
		Equal(t, "nodes", nodes, 0)
	}
	for _, connection := range []*fusefs.Connection{nil, {}, fusefs.Inherit([fusefs.ConnectionFiles]*os.File{})} {
		_, err := connection.Serve(fakeKeeper{}, fusefs.Takeover{})
		Refused(t, err, atom.Usage, "Connect")
		Refused(t, connection.Abandon(), atom.Usage, "Connect")
		Equal(t, "files", connection.Files(), nil)
		Check(t, connection.Close())
	}
	_, err := fusefs.Mount(t.TempDir(), nil, fusefs.Options{})
	Refused(t, err, atom.Usage, "Source")
	_, err = fusefs.Connect("", fusefs.Options{})
	Refused(t, err, atom.Config)
}

// fakeResolver resolves an alias to its current version. For the slug "slow" it first waits for gate.
type fakeResolver struct {
	fakeSource
	version atomic.Pointer[string]
	gate    chan struct{}
	waiting atomic.Int64
}

func (r *fakeResolver) Resolve(ctx context.Context, alias atom.Alias, _ fusefs.Caller) (atom.ID, time.Duration, error) {
	if alias.Slug == "slow" {
		r.waiting.Add(1)
		defer r.waiting.Add(-1)
		select {
		case <-r.gate:
		case <-ctx.Done():
			return atom.ID{}, 0, ctx.Err()
		}
	}
	if alias.Query == "9" {
		return atom.ID{}, 0, atom.Errorf(atom.NotFound, "no such version")
	}
	return atom.ID{Catalog: alias.Catalog, Class: alias.Class, Slug: alias.Slug, Version: *r.version.Load()}, time.Hour, nil
}

func mountResolver(t *testing.T) (class string, source *fakeResolver, server *fusefs.Server) {
	dir := mountPoint(t)
	source = &fakeResolver{gate: make(chan struct{})}
	source.version.Store(new("1.0.0"))
	return dir + "/cat/kind", source, Must(fusefs.Mount(dir, source, fusefs.Options{}))
}

func TestAnAliasIsALinkThatTheKernelCachesUntilAChange(t *testing.T) {
	class, source, server := mountResolver(t)
	read := "cd " + class + "; readlink one@1; cat one@1/a.txt; ls"
	Equal(t, "read", sh(read), "one@1.0.0\none")
	Eventually(t, "a read sends no request", func() bool { // the kernel may drop a cached page at any time
		before, _ := server.Counts()
		Equal(t, "warm", sh("cat "+class+"/one@1/a.txt"), "one")
		after, _ := server.Counts()
		return after == before
	})
	Contains(t, sh("stat "+class+"/one@9"), "No such file")

	source.version.Store(new("1.10.0"))
	server.Changed(ID("cat/kind/one@1.10.0"))
	Eventually(t, "the link moves", func() bool { return sh(read) == "one@1.10.0\none" })
	source.version.Store(new("1.2.0"))
	server.Sync(t.Context())
	Equal(t, "after Sync", sh(read), "one@1.2.0\none")
}

func TestASlowAliasHoldsUpNobodyAndItsReadersCanBeKilled(t *testing.T) {
	class, source, server := mountResolver(t)
	release := sync.OnceFunc(func() { close(source.gate) })
	defer release()
	var readers []*exec.Cmd
	for range 8 {
		reader := shell("read -r text < " + class + "/slow@latest/a.txt; test \"$text\" = slow")
		Check(t, reader.Start())
		readers = append(readers, reader)
	}
	Eventually(t, "all are waiting at once", func() bool { return source.waiting.Load() == 8 })
	Equal(t, "another alias", sh("cat "+class+"/one@1/a.txt"), "one")
	server.Sync(t.Context()) // this needs the lock on the class
	for _, reader := range readers[:4] {
		Check(t, reader.Process.Kill())
		Contains(t, reader.Wait().Error(), "killed")
	}
	release()
	for _, reader := range readers[4:] {
		Check(t, reader.Wait())
	}
}
