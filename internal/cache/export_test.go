package cache

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/atomtest"
	"github.com/atomcache/atomcache/verify"
)

func TestOnlyADraftThatReadersMayHaveIsExported(t *testing.T) {
	r := newRig(t)
	draft := r.publish(id, atom.Draft, "text")
	r.publish(pinnedID(0), atom.Published, "text")
	r.origin.Publish(pinnedID(1), Simple(pinnedID(1), atom.Draft, "not cached"))
	r.clock.Advance(2 * time.Hour)
	asked := r.origin.Count("/kind/")

	var out bytes.Buffer
	Check(t, r.ExportDraft(ID(id), &out))
	exported := Must(zip.NewReader(bytes.NewReader(out.Bytes()), int64(out.Len())))
	Equal(t, "the expired draft", Must(Read(Must(fs.Sub(exported, id)))), draft)

	for _, noDraft := range []string{pinnedID(0), pinnedID(1)} {
		out.Reset()
		Check(t, r.ExportDraft(ID(noDraft), &out))
		Equal(t, "files of "+noDraft, len(Must(zip.NewReader(bytes.NewReader(out.Bytes()), int64(out.Len()))).File), 0)
	}

	out.Reset()
	other := &verify.Pinned{Files: Simple(id, atom.Draft, "other").Described()}
	for kind, lock := range map[atom.Kind]verify.LockFile{atom.NotPinned: {}, atom.PinMismatch: {ID(id): other}} {
		r.options.Lock = lock
		r.restart()
		Refused(t, r.ExportDraft(ID(id), &out), kind)
	}
	Equal(t, "bytes of a refused draft", out.Len(), 0)
	Equal(t, "requests", r.origin.Count("/kind/"), asked)
}
