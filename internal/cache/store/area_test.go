package store

import (
	"errors"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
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

func TestAMountsLeasesLastUntilTheNextServerHasTakenOver(t *testing.T) {
	dir := t.TempDir()
	release := open(t, dir).Reserve("mount")
	crashed, other := open(t, dir), open(t, dir)
	crashed.BeginTakeover("mount")
	crashed.EndTakeover()
	var keys []Key
	for _, text := range []string{"held", "forgotten", "current"} {
		keys = append(keys, Content(id, commit(t, other, Files{"a": text}).Files()))
		crashed.InUse.Add(keys[len(keys)-1])
	}
	next := open(t, dir)
	next.BeginTakeover("mount")
	Equal(t, "collected meanwhile", other.Collect()+next.Collect(), 0)
	next.InUse.Add(keys[0])
	next.EndTakeover()
	Equal(t, "content", []bool{other.Has(keys[0].Dir()), other.Has(keys[1].Dir())}, []bool{true, false})

	release()
	Equal(t, "collected after the unmount", other.Collect(), 1)
}

func TestAPinsLeaseEndsWithItsProcess(t *testing.T) {
	dir, key := t.TempDir(), Key{ID: id, Digest: atom.Digest{1}}
	job, other := open(t, dir), open(t, dir)
	job.Pinned.Add(Key{Digest: atom.Digest{2}}, key)
	Equal(t, "while it runs", other.PinnedNow()(key), true)
	Check(t, errors.Join(job.area.byteLock.Close(), job.area.folderLock.Close())) // as the kernel does after a kill
	Equal(t, "afterwards", other.PinnedNow()(key), false)
}
