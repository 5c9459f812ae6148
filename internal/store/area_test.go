package store

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/atomtest"
)

func TestEitherLockKeepsSweepAway(t *testing.T) {
	for holder, unlock := range map[string]func(*area) error{
		"another host on NFS": func(a *area) error { return a.folderLock.Close() },
		"a full disk":         func(a *area) error { return a.byteLock.Close() },
	} {
		dir := t.TempDir()
		live := open(t, dir)
		live.Prepare()
		Check(t, unlock(live.area))
		Equal(t, "swept from "+holder, open(t, dir).Sweep(), 0)
	}
}

func TestKeptFilesOutlastTheirEntryAndTheirProcess(t *testing.T) {
	dir := t.TempDir()
	release := open(t, dir).Reserve("mount")
	first := Must(Open(dir))
	files := commit(t, first, Files{"a": "old", "b": "same"}, nil).Files()
	Equal(t, "missing", first.Kept("mount").Link(7, id, files), nil)
	commit(t, first, Files{"a": "new", "b": "same"}, nil)
	Equal(t, "missing for a late holder", first.Kept("mount").Link(8, id, files), []int{0})
	Check(t, first.Close())

	next := open(t, dir)
	Equal(t, "swept", next.Sweep(), 0)
	kept := next.Kept("mount")
	Equal(t, "kept", string(Must(io.ReadAll(io.NewSectionReader(Must(kept.Open(7, 0, files[0])), 0, 100)))), "old")
	Check(t, kept.Copy(8, 0, strings.NewReader("bad")))
	_, err := kept.Open(8, 0, files[0])
	Refused(t, err, atom.Corrupt, "differs")

	kept.DiscardUnless(func(holder uint64) bool { return holder == 7 })
	Equal(t, "left", Must(Read(os.DirFS(filepath.Join(dir, workDir)))), Files{"mount/7.0": "old", "mount/7.1": "same"})
	release()
	Equal(t, "areas", len(Must(os.ReadDir(filepath.Join(dir, workDir)))), 0)
}

func TestNothingIsKeptOnceItsMountHasEnded(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	files := commit(t, s, Files{"a": "text"}, nil).Files()
	s.Reserve("mount")()
	kept := s.Kept("mount")
	Equal(t, "missing", kept.Link(7, id, files), []int{0})
	Equal(t, "copied", kept.Copy(7, 0, strings.NewReader("text")) == nil, false)
	_, err := os.Stat(filepath.Join(dir, workDir, "mount"))
	Equal(t, "the area is gone", absent(err), true)
}
