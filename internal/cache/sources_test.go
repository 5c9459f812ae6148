package cache

import (
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/atomtest"
	"github.com/atomcache/atomcache/internal/policy"
	"github.com/atomcache/atomcache/verify"
)

func TestAMirrorCannotMakeACanonicalDraftPermanent(t *testing.T) {
	backup := NewOrigin(t)
	r := newRig(t, withMirror(backup))
	draft := r.publish(id, atom.Draft, "real")
	throughOutage := func(text string) Files {
		r.origin.Break(Down)
		r.clock.Advance(time.Hour)
		files := backup.Publish(id, Simple(id, atom.Published, text))
		r.want(id, files)
		r.origin.Break(nil)
		r.clock.Advance(time.Hour)
		return files
	}
	throughOutage("forged")
	r.want(id, draft)
	r.want(id, r.origin.Publish(id, throughOutage("final")))
	Equal(t, "once the canonical source agrees", r.Listing.Summary(ID(id)).TTLStatus, "permanent")
}

func TestAMirrorCannotAddUncoveredFilesToASignedAtom(t *testing.T) {
	backup, signer := NewOrigin(t), NewSigner("key", "ML-DSA-44")
	key := Must(verify.NewKey(signer.ID, "catalog-maintainer", signer.Algorithm, signer.PublicKey))
	r := newRig(t, withMirror(backup), func(o *Options) { o.Trust = map[string]verify.Trust{catalog: {Keys: []verify.Key{key}}} })
	r.origin.Break(Down)
	signed := signer.SignBytes(Simple(id, atom.Published, "real"))
	backup.Publish(id, Files{"a.txt": "evil", ".o": "real", atom.ManifestName: signed[atom.ManifestName] + "[spec]\nasset = '.o'"})
	r.wantRefusal(id, atom.BadSignature, `no signature covers "a.txt"`)
}

func TestAnotherSources404HidesNoFailure(t *testing.T) {
	second := NewOrigin(t)
	r := newRig(t, func(o *Options) { o.Sources[catalog] = append(o.Sources[catalog], sourceOf(second, true)) })
	draft := r.publish(id, atom.Draft, "x")
	r.clock.Advance(time.Hour)
	r.origin.Break(Answer(401, ""))
	r.want(id, draft)

	r.origin.Publish(numbered(1), Simple(numbered(1), atom.Draft, "x"))
	for _, fault := range []Fault{Only("a.txt", Answer(403, "")), Answer(407, "")} {
		r.origin.Break(fault)
		r.wantRefusal(numbered(1), atom.Unreachable)
	}
}

func TestAnIndexOutageIsNoMissingIndex(t *testing.T) {
	backup := NewOrigin(t)
	backup.Break(Down)
	_, err := newRig(t, withMirror(backup)).Listing.Published(t.Context(), catalog, false)
	Refused(t, err, atom.Unreachable, "503")
}

func TestACommandRevalidatesFirstEvenWhileRefreshing(t *testing.T) {
	r := newRig(t, func(o *Options) { o.Stale = policy.StaleWhileRefreshing })
	r.publish(id, atom.Draft, "1")
	fresh := r.origin.Publish(id, Simple(id, atom.Draft, "2"))
	r.clock.Advance(time.Hour)
	Equal(t, "files", Must(r.read(id, Request{Command: true})), fresh)
}

func TestACommandsPinHoldsForAnHour(t *testing.T) {
	r := newRig(t, func(o *Options) { o.DraftTTL = 0 })
	pinned := r.publish(id, atom.Draft, "pinned")
	newer := r.origin.Publish(id, Simple(id, atom.Draft, "newer"))
	e := Must(r.get(id, Request{Command: true, Pin: pinned.Described()}))
	e.Pin()
	e.Release()
	r.clock.Advance(temporaryPinLifetime - 1)
	r.want(id, pinned)
	r.clock.Advance(1)
	r.want(id, newer)
}
