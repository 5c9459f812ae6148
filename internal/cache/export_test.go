package cache

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io/fs"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/atomtest"
	"github.com/atomcache/atomcache/verify"
)

func TestPeekGivesWhatReadersMayHaveAndAsksNoSource(t *testing.T) {
	r := newRig(t)
	cached := map[string]Files{id: r.publish(id, atom.Draft, "text"), pinnedID(0): r.publish(pinnedID(0), atom.Published, "text")}
	r.origin.Publish(pinnedID(1), Simple(pinnedID(1), atom.Draft, "not cached"))
	r.clock.Advance(25 * time.Hour) // The draft has expired, and the other atom's lifecycle check is due.
	asked := r.origin.Count("/kind/")

	for name, files := range cached {
		entry := Must(r.Peek(ID(name)))
		var out bytes.Buffer
		Check(t, entry.WriteZip(&out))
		exported := Must(OpenZip(bytes.NewReader(out.Bytes()), int64(out.Len()), ID(name)))
		Equal(t, name, Must(Read(Must(fs.Sub(exported, name)))), files)
		Equal(t, "its date is lost", exported.File[0].Modified.Year() < 2000, false)
		entry.Release()
	}
	_, err := r.Peek(ID(pinnedID(1)))
	Refused(t, err, atom.NotFound)

	other := &verify.Pinned{Files: Simple(id, atom.Draft, "other").Described()}
	for kind, lock := range map[atom.Kind]verify.LockFile{atom.NotPinned: {}, atom.PinMismatch: {ID(id): other}} {
		r.options.Lock = lock
		r.restart()
		_, err = r.Peek(ID(id))
		Refused(t, err, kind)
	}
	Equal(t, "requests", r.origin.Count("/kind/"), asked)
}

func TestAZipThatWasCutShortDoesNotOpenEvenIfTheAtomHoldsOne(t *testing.T) {
	var inner, out bytes.Buffer
	archive := zip.NewWriter(&inner)
	Must(archive.Create("inner.txt"))
	Check(t, archive.Close())
	r := newRig(t)
	r.publish(id, atom.Draft, inner.String())
	entry := Must(r.Peek(ID(id)))
	defer entry.Release()
	Check(t, entry.WriteZip(&out))
	for size := range out.Len() + 1 {
		_, err := OpenZip(bytes.NewReader(out.Bytes()), int64(size), ID(id))
		Equal(t, fmt.Sprint(size, " bytes open"), err == nil, size == out.Len())
	}
}
