package store

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

var id = ID("cat/kind/slug@1.0.0")

func open(t *testing.T, dir string) *Store {
	s := Must(Open(dir))
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func commit(t *testing.T, s *Store, files Files) *Folder {
	folder := s.Stage(0)
	for name, content := range files {
		Must(folder.Put(name, strings.NewReader(content)))
	}
	Check(t, s.Commit(id, folder, policy.Record{Lifecycle: atom.Draft, Files: folder.Files()}))
	return folder
}

func read(folder *Folder, name string) (string, error) {
	data, err := io.ReadAll(io.NewSectionReader(Must(folder.Open(name)), 0, 1<<30))
	return string(data), err
}

func TestAnEntryThatLeavesStaysReadableWhileAnyProcessLeasesIt(t *testing.T) {
	first, second := Files{"atom.toml": "1", "sub/big": Filler("old", 1<<20)}, Files{"atom.toml": "2", "empty": ""}
	for name, leave := range map[string]func(*Store){
		"replaced": func(s *Store) { commit(t, s, second) },
		"removed":  func(s *Store) { Check(t, s.Remove(id)) },
	} {
		dir := t.TempDir()
		reader, key := open(t, dir), Content(id, first.Described())
		old := commit(t, reader, first)
		old.FallBackOn(key)
		reader.InUse.Add(key)
		other := open(t, dir)
		leave(other)
		Equal(t, name+": collected", other.Collect(), 0)
		Equal(t, name+": old bytes", Must(read(old, "sub/big")), first["sub/big"])
		reader.InUse.Drop(key)
		Equal(t, name+": content", len(Must(Read(os.DirFS(filepath.Join(dir, contentDir))))), 0)
	}
}

func TestAnySpanIsCheckedAndOnlyDamagedChunksFail(t *testing.T) {
	dir := t.TempDir()
	const size, damaged = SmallFile + 3*chunkSize + 17, SmallFile + 5
	content := Filler("x", size)
	folder := commit(t, open(t, dir), Files{"big": content})
	Files{"big": content[:damaged] + "!" + content[damaged+1:]}.Write(t, filepath.Join(dir, id.String()))
	rapid.Check(t, func(t *rapid.T) {
		offset, buffer := rapid.IntRange(0, size-1).Draw(t, "offset"), make([]byte, rapid.IntRange(1, size).Draw(t, "length"))
		end := min(offset+len(buffer), size)
		n, err := folder.ReadAt("big", buffer, int64(offset))
		if offset/chunkSize <= damaged/chunkSize && (end-1)/chunkSize >= damaged/chunkSize {
			if atom.KindOf(err) != atom.Corrupt {
				t.Fatalf("read across the damage: %v", err)
			}
		} else if err != nil || string(buffer[:n]) != content[offset:end] {
			t.Fatalf("got %d bytes, %v", n, err)
		}
	})
}

func TestBrokenStreamIsNoFile(t *testing.T) {
	folder := open(t, t.TempDir()).Stage(0)
	for _, size := range []int{10, 3 * SmallFile} {
		_, err := folder.Put("f", io.MultiReader(strings.NewReader(Filler("x", size)), iotest.ErrReader(io.ErrUnexpectedEOF)))
		Equal(t, "error", err, io.ErrUnexpectedEOF)
		Equal(t, "files", len(folder.Files()), 0)
	}
}

func TestDamagedRecordIsNoRecord(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	Check(t, s.WriteRecord(Name(id), policy.Record{Lifecycle: atom.Published, ContentHash: "aaaa"}))
	written := string(Must(os.ReadFile(filepath.Join(dir, Name(id).recordPath()))))
	for _, damaged := range []string{"", written[:20], strings.Replace(written, "aaaa", "aaab", 1)} {
		Files{Name(id).recordPath(): damaged}.Write(t, dir)
		Equal(t, damaged, Must(s.ReadRecord(Name(id))).Exists(), false)
	}
}

func TestLockIsPerAtomAndAcrossStores(t *testing.T) {
	dir := t.TempDir()
	a, b, leaving := open(t, dir), open(t, dir), Must(Open(dir))
	once, cancel := context.WithCancel(t.Context())
	cancel()
	unlock := Must(a.Lock(once, Name(id)))
	Must(leaving.Lock(once, Name(ID("cat/kind/other@1.0.0"))))()
	Check(t, leaving.Close())
	_, err := b.Lock(once, Name(id))
	Equal(t, "while held", err, context.Canceled)
	unlock()
	Must(b.Lock(once, Name(id)))()
}

func TestALockIsWaitedForOnlyWhileItsHolderIsRunning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		holder, waiter := open(t, dir), open(t, dir)
		unlock := Must(holder.Lock(t.Context(), Name(id)))
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err := waiter.Lock(ctx, Name(id))
		Equal(t, "after a minute of heartbeats", err, context.DeadlineExceeded)
		unlock()

		defer Must(holder.tryLockFile(lockRange(lockedRange(id.String(), 1)))).Close() // as a stopped process holds it
		started := time.Now()
		Must(waiter.Lock(t.Context(), Name(id)))()
		Equal(t, "seconds waited", time.Since(started).Round(time.Second).Seconds(), 5)
	})
}

func TestSweepSparesLiveWork(t *testing.T) {
	dir := t.TempDir()
	staged := open(t, dir).Stage(0)
	Must(staged.Put("big", strings.NewReader(Filler("x", 1<<20))))
	Files{"dead/1/half": "x"}.Write(t, filepath.Join(dir, workDir))
	Equal(t, "swept", open(t, dir).Sweep(), 1)
	Equal(t, "live work", len(Must(read(staged, "big"))), 1<<20)
}

func TestCheck(t *testing.T) {
	entry := id.String() + "/atom.toml"
	for want, files := range map[string]Files{
		"":               {entry: "", ".DS_Store": "", ".gitignore": "", "lost+found/x": "", "cat/kind/._x": ""},
		".bashrc":        {entry: "", ".bashrc": ""},
		"Documents":      {"Documents/a/b@1.0.0/atom.toml": ""},
		"src/main.go":    {"src/main.go": ""},
		"src/app/lib":    {"src/app/lib/x.go": ""},
		"mod/x/y@1.0.0":  {"mod/x/y@1.0.0/go.mod": ""},
		".state/history": {".state/history": ""},
		"has format 2":   {formatFile: "2\n"},
	} {
		dir := t.TempDir()
		files.Write(t, dir)
		if err := open(t, dir).Check(false); want == "" {
			Check(t, err)
		} else {
			Refused(t, err, atom.Config, want)
		}
	}
}

func TestACommitReplacesTheRecordThatACrashLeft(t *testing.T) {
	for _, left := range []string{"", `{"crc32":1,"rec`} {
		dir := t.TempDir()
		s, files := open(t, dir), Files{"atom.toml": "1"}
		Files{Name(id).recordPath(): left}.Write(t, dir)
		Equal(t, "part of a record", Must(s.ReadRecord(Name(id))).Exists(), false)
		commit(t, s, files)
		Equal(t, "record", Must(s.ReadRecord(Name(id))).Files, files.Described())
	}
}

func TestProcessesMayKeepTheSameContentAtOnce(t *testing.T) {
	dir := t.TempDir()
	stores := []*Store{open(t, dir), open(t, dir), open(t, dir), open(t, dir)}
	for round := range 200 {
		var all sync.WaitGroup
		for _, s := range stores {
			folder := s.Stage(0)
			Must(folder.Put("atom.toml", strings.NewReader(strconv.Itoa(round))))
			all.Go(func() { Equal(t, "error", s.Keep(Content(id, folder.Files()), folder), nil) })
		}
		all.Wait()
	}
}

func TestTheFailuresOfManyAtomsDisplaceNoSources(t *testing.T) {
	s, cause := open(t, t.TempDir()), atom.Errorf(atom.Unreachable, "timed out")
	for i := range 20 {
		s.SourceFailures("").SaveFailure("source"+strconv.Itoa(i), cause)
	}
	kept := func() (count int) {
		for i := range 20 {
			if s.SourceFailures("").FailureSince("source"+strconv.Itoa(i), time.Time{}) != nil {
				count++
			}
		}
		return count
	}
	before := kept() // They may displace each other.
	for i := range refusalSlots {
		s.AtomFailures("").SaveFailure(id.String()+strconv.Itoa(i), cause)
	}
	Equal(t, "sources' failures", kept(), max(before, 1))
}
